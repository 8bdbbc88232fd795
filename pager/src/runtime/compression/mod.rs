//! Turns pages into items of packs, and back.

mod codec;
mod packer;
mod spare_time;
mod workers;

use std::thread;
use std::time::{Duration, Instant};

use hybridswap_core::Nanos;
use hybridswap_core::ids::{Digest, Frame};
use hybridswap_linux::arena::Arena;

use super::MICROSECOND;
use codec::{Decoder, Encoder, Page};
use packer::Packer;
use spare_time::SpareTime;
use workers::Workers;

/// More would outrun the one thread that packs their results.
const MOST_WORKERS: usize = 4;
/// One call of the codec in so many is timed.
const TIMED_CALLS: u32 = 16;

/// Handing a page to a worker and packing its result take this fraction of the worker's time.
const HANDING_OVER_FRACTION: Nanos = 5;

/// What a call takes lately.
struct Cost {
    mean: Nanos,
    calls: u32,
}

impl Cost {
    fn about(mean: Nanos) -> Self {
        Self { mean, calls: 0 }
    }

    fn of<T>(&mut self, call: impl FnOnce() -> T) -> T {
        self.calls = (self.calls + 1) % TIMED_CALLS;
        let start = (self.calls == 0).then(Instant::now);
        let result = call();
        if let Some(time) = start.and_then(|it| Nanos::try_from(it.elapsed().as_nanos()).ok()) {
            // The thread may have lost its processor meanwhile.
            self.mean = (7 * self.mean + time.min(4 * self.mean)).div_ceil(8);
        }
        result
    }
}

pub struct Compressor {
    /// Holds the present item.
    pub packer: Packer,
    pub spare_time: SpareTime,
    encoder: Encoder,
    decoder: Decoder,
    workers: Workers,
    encoding: Cost,
    decoding: Cost,
    /// The programs want all processors, so a worker takes its time from them.
    is_crowded: bool,
    processors: usize,
}

impl Compressor {
    pub fn new() -> Self {
        let processors = thread::available_parallelism().map_or(1, usize::from);
        Self {
            is_crowded: false,
            processors,
            packer: Packer::new(),
            spare_time: SpareTime::default(),
            encoder: Encoder::default(),
            decoder: Decoder::default(),
            workers: Workers::new((processors - 1).min(MOST_WORKERS)),
            encoding: Cost::about(15 * MICROSECOND),
            decoding: Cost::about(5 * MICROSECOND),
        }
    }

    /// The programs have lately kept so many processors busy.
    pub fn note_load(&mut self, busy: f64) {
        self.is_crowded = busy + 1.0 > self.processors as f64;
    }

    /// These pages are likely to be compressed next, and no others.
    pub fn expect(&mut self, arena: &Arena, pages: &[(Frame, Digest)]) {
        let workers = &mut self.workers;
        workers.withdraw_all_but(|digest| pages.iter().any(|own| own.1 == digest));
        if pages.is_empty() || !workers.start() {
            return;
        }
        let kept = workers.offered();
        for &(frame, digest) in pages {
            if !workers.has_among(kept, digest) {
                arena.with_frame(frame.0, |page| workers.offer(digest, page));
            }
        }
    }

    /// Pays for the page's way in and out from the spare time, if there is enough.
    pub fn afford(&mut self, digest: Digest, unpackings: f64) -> bool {
        let decoding = Duration::from_nanos(self.decoding.mean).mul_f64(unpackings);
        let encoding = match self.workers.has_finished(digest) {
            true if self.is_crowded => self.encoding.mean / 2,
            true => self.encoding.mean / HANDING_OVER_FRACTION,
            false => self.encoding.mean,
        };
        let time = encoding + Nanos::from(decoding.subsec_nanos());
        self.spare_time.spend(time)
    }

    /// Makes the page the present item, and returns the size of that.
    pub fn compress(&mut self, page: &Page, digest: Digest) -> Option<usize> {
        let is_finished = self.workers.has_finished(digest);
        self.packer.build(digest, |body| {
            let mut compress = || (self.workers).compress(&mut self.encoder, (digest, page), body);
            match is_finished {
                true => compress(),
                false => self.encoding.of(compress),
            }
        })
    }

    pub fn decompress(&mut self, into: &mut Page) -> bool {
        (self.decoding).of(|| self.decoder.decompress(self.packer.body(), into))
    }
}
