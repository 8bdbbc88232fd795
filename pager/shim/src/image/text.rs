//! Strings without an allocator, and messages for the user.

use core::ffi::{CStr, c_char};
use core::fmt::{self, Write};

use super::sys;

/// Writes a line to standard error.
macro_rules! say {
    ($($format:tt)*) => { $crate::image::text::say_to(2, format_args!($($format)*)) };
}

/// Writes a line to standard error and ends the program.
macro_rules! fail {
    ($($format:tt)*) => {{
        say!($($format)*);
        $crate::image::sys::exit_process($crate::image::OWN_FAILURE)
    }};
}

#[cold]
#[inline(never)]
pub fn say_to(descriptor: usize, message: fmt::Arguments<'_>) {
    let line = Text::<1024>::format(format_args!("hybridswap: {message}\n"));
    let _ = sys::write(descriptor, line.bytes());
}

/// Fewer than `N` bytes, and a zero after them. What does not fit is cut off.
pub struct Text<const N: usize> {
    buffer: [u8; N],
    length: usize,
}

impl<const N: usize> Text<N> {
    pub const fn new() -> Self {
        Self {
            buffer: [0; N],
            length: 0,
        }
    }

    pub fn format(arguments: fmt::Arguments<'_>) -> Self {
        let mut text = Self::new();
        let _ = text.write_fmt(arguments);
        text
    }

    pub fn join(parts: &[&[u8]]) -> Self {
        let mut text = Self::new();
        parts.iter().for_each(|part| text.push(part));
        text
    }

    fn push(&mut self, bytes: &[u8]) {
        let count = bytes.len().min(N - 1 - self.length);
        self.buffer[self.length..][..count].copy_from_slice(&bytes[..count]);
        self.length += count;
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer[..self.length]
    }

    pub fn as_ptr(&self) -> *const c_char {
        self.buffer.as_ptr().cast()
    }
}

impl<const N: usize> Write for Text<N> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

/// Shows bytes of any origin on one line, without letting them command a terminal.
pub struct Lossy<'a>(pub &'a [u8]);

impl fmt::Display for Lossy<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            for character in chunk.valid().chars() {
                out.write_char(if character.is_control() {
                    '?'
                } else {
                    character
                })?;
            }
            if !chunk.invalid().is_empty() {
                out.write_char('?')?;
            }
        }
        Ok(())
    }
}

/// An argument list or an environment, as `exec` takes them. It may be null.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Strings(*const *const c_char);

impl Strings {
    /// # Safety
    /// The list must be null or end in a null pointer, and outlive all that is read from it.
    pub unsafe fn at(address: usize) -> Self {
        Self(address as _)
    }

    pub fn address(self) -> usize {
        self.0.expose_provenance()
    }

    /// Each string is followed by a zero byte, so its pointer can go back to C.
    pub fn iter<'a>(self) -> impl Iterator<Item = &'a [u8]> {
        (0..).map_while(move |index| {
            // SAFETY: the list is well formed, and is not read beyond its null pointer.
            unsafe {
                let string = *self.0.wrapping_add(index).as_ref()?;
                (!string.is_null()).then(|| CStr::from_ptr(string).to_bytes())
            }
        })
    }

    pub fn variable<'a>(self, name: &str) -> Option<&'a [u8]> {
        self.iter().find_map(|entry| value_of(entry, name))
    }
}

/// The value in `entry`, if that reads `name=value`.
pub fn value_of<'a>(entry: &'a [u8], name: &str) -> Option<&'a [u8]> {
    entry.strip_prefix(name.as_bytes())?.strip_prefix(b"=")
}
