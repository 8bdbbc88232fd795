//! zstd, one page at a time.
//!
//! On programs' heaps its first level saves 1.6 to 1.9 times as much room as LZ4, for twice the
//! time to compress and four times that to decompress. Higher levels and dictionaries gain under a
//! tenth more.

use hybridswap_core::PAGE_SIZE;
use zstd::zstd_safe::{CCtx, CompressionLevel, DCtx};

pub type Page = [u8; PAGE_SIZE];

const LEVEL: CompressionLevel = 1;

#[derive(Default)]
pub struct Encoder(CCtx<'static>);

impl Encoder {
    /// Returns the length, unless there is no room for it.
    pub fn compress(&mut self, page: &Page, into: &mut [u8]) -> Option<usize> {
        self.0.compress(into, page, LEVEL).ok()
    }
}

#[derive(Default)]
pub struct Decoder(DCtx<'static>);

impl Decoder {
    /// Returns whether the bytes make a whole page. They may be any.
    pub fn decompress(&mut self, bytes: &[u8], into: &mut Page) -> bool {
        self.0.decompress(&mut into[..], bytes) == Ok(PAGE_SIZE)
    }
}
