//! Writes the core's journal to the file of `--record`.
//!
//! A thread of its own does the writing. If the file fails or falls behind, the recording ends with
//! a warning, and paging goes on.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::thread::{self, JoinHandle};

use crossbeam_channel::{Sender, TrySendError};
use hybridswap_core::{Nanos, Pool};
use hybridswap_protocol::text::shown;
use hybridswap_replay::{Encoder, Setup};

use super::{Error, SECOND};

const CHUNK_BYTES: usize = 1 << 16;
/// 4 MiB may wait for the file.
const WAITING_CHUNKS: usize = 64;

pub struct Recorder {
    path: PathBuf,
    encoder: Encoder,
    /// A pager that is killed loses about a second of the trace.
    sent_at: Nanos,
    chunks: Sender<Vec<u8>>,
    writer: JoinHandle<()>,
}

impl Recorder {
    pub fn start(path: &Path, setup: &Setup) -> Result<Self, Error> {
        let mut encoder = Encoder::new(setup);
        let refusal = |error| Error::Record(path.to_owned(), error);
        let mut file = create(path).map_err(refusal)?;
        file.write_all(&encoder.take()).map_err(refusal)?;
        let (chunks, waiting) = crossbeam_channel::bounded::<Vec<u8>>(WAITING_CHUNKS);
        let name = shown(path);
        let writer = thread::Builder::new().spawn(move || {
            if let Err(error) = waiting.iter().try_for_each(|chunk| file.write_all(&chunk)) {
                tracing::warn!("the trace in {name} is cut off: {error}");
            }
        })?;
        Ok(Self {
            path: path.to_owned(),
            encoder,
            sent_at: 0,
            chunks,
            writer,
        })
    }

    /// Says whether the recording goes on.
    pub fn follow(&mut self, core: &mut Pool, now: Nanos) -> bool {
        core.drain_journal()
            .for_each(|entry| self.encoder.add(entry));
        let waiting = self.encoder.waiting();
        if waiting < CHUNK_BYTES && (waiting == 0 || now < self.sent_at + SECOND) {
            return true;
        }
        self.sent_at = now;
        let sent = self.chunks.try_send(self.encoder.take());
        if let Err(TrySendError::Full(_)) = sent {
            let name = shown(&self.path);
            tracing::warn!("the trace in {name} is cut off: the file does not keep up");
        }
        core.keep_journal(sent.is_ok());
        sent.is_ok()
    }

    pub fn finish(mut self, core: &mut Pool) {
        core.drain_journal()
            .for_each(|entry| self.encoder.add(entry));
        // A writer that has stopped has said why.
        let _ = self.chunks.send(self.encoder.finish());
        drop(self.chunks);
        let _ = self.writer.join();
    }
}

/// Addresses tell how a program's memory is laid out, so only the owner may read them.
fn create(path: &Path) -> io::Result<File> {
    if path
        .metadata()
        .is_ok_and(|found| found.file_type().is_block_device())
    {
        return Err(io::Error::other("it is a block device"));
    }
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(0o600);
    options.open(path)
}
