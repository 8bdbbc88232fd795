//! A traced process's memory, whatever its protection.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use super::Thread;

const WORD: usize = size_of::<usize>();

/// The file is closed to a tracer of another user, which then goes word by word.
pub struct Memory {
    thread: Thread,
    file: Option<File>,
}

impl Memory {
    /// The thread must stay stopped while this is used.
    pub fn of(thread: Thread) -> Self {
        let path = format!("/proc/{}/mem", thread.0);
        let file = File::options().read(true).write(true).open(path).ok();
        Self { thread, file }
    }

    pub fn read(&self, address: usize, buffer: &mut [u8]) -> io::Result<()> {
        if let Some(file) = &self.file {
            return file.read_exact_at(buffer, address as u64);
        }
        for (part, address) in buffer.chunks_mut(WORD).zip((address..).step_by(WORD)) {
            part.copy_from_slice(&self.thread.peek(address)?.to_ne_bytes()[..part.len()]);
        }
        Ok(())
    }

    pub fn write(&self, address: usize, bytes: &[u8]) -> io::Result<()> {
        let by_file = |file: &File| file.write_all_at(bytes, address as u64).is_ok();
        if self.file.as_ref().is_some_and(by_file) {
            return Ok(());
        }
        for (part, address) in bytes.chunks(WORD).zip((address..).step_by(WORD)) {
            let mut word = match part.len() {
                WORD => [0; WORD],
                _ => self.thread.peek(address)?.to_ne_bytes(),
            };
            word[..part.len()].copy_from_slice(part);
            self.thread.poke(address, usize::from_ne_bytes(word))?;
        }
        Ok(())
    }
}
