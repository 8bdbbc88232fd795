//! Compresses pages ahead of need, on processors that would otherwise be idle.
//!
//! A worker gets a copy of the page, and its result is found by the page's digest. So it does not
//! matter what happens to the page meanwhile. The pager never depends on a worker: what is not
//! ready in time, it does itself.

use std::collections::VecDeque;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use crossbeam_channel::{Receiver, Sender};
use hybridswap_core::PAGE_SIZE;
use hybridswap_core::host::MAX_BATCH_PAGES;
use hybridswap_core::ids::Digest;
use hybridswap_linux::processors::{self, THIS_THREAD};
use hybridswap_shim::abi::Processors;

use super::codec::{Encoder, Page};

const STACK_BYTES: usize = 256 << 10;
/// A worker that has not finished its page by then has lost its processor.
const PATIENCE: Duration = Duration::from_micros(40);

#[derive(Clone, Copy, PartialEq, Eq)]
enum Stage {
    Unwanted,
    Waiting,
    /// With the compressed length, if that is less than a page.
    Done(Option<usize>),
}

/// The page, and then its compressed form.
struct Work {
    stage: Stage,
    bytes: Page,
}

type Job = Arc<Mutex<Work>>;

fn perform(job: &Job, encoder: &mut Encoder) {
    if let Ok(mut work) = job.try_lock()
        && work.stage == Stage::Waiting
    {
        let mut compressed = [0; PAGE_SIZE];
        let length = encoder.compress(&work.bytes, &mut compressed);
        (work.bytes, work.stage) = (compressed, Stage::Done(length));
    }
}

pub struct Workers {
    /// They start with the first page, since most pools never have one.
    unstarted: usize,
    running: usize,
    /// The pager may be held on one processor by then.
    processors: Option<Processors>,
    queue: (Sender<Job>, Receiver<Job>),
    /// In the order in which they are expected.
    offered: VecDeque<(Digest, Job)>,
    spare: Vec<Job>,
}

impl Workers {
    pub fn new(count: usize) -> Self {
        Self {
            unstarted: count,
            running: 0,
            processors: processors::allowed(THIS_THREAD).ok(),
            queue: crossbeam_channel::bounded(2 * MAX_BATCH_PAGES),
            offered: VecDeque::new(),
            spare: Vec::new(),
        }
    }

    /// Returns whether there are any.
    pub fn start(&mut self) -> bool {
        for _ in 0..std::mem::take(&mut self.unstarted) {
            let (jobs, home) = (self.queue.1.clone(), self.processors);
            let work = move || {
                // If either fails, the worker is only in the way more often.
                let _ = home.map(|home| processors::allow(THIS_THREAD, &home));
                let _ = processors::defer_this_thread();
                let mut encoder = Encoder::default();
                jobs.iter().for_each(|job| perform(&job, &mut encoder));
            };
            let builder = thread::Builder::new().name("compressor".to_owned());
            self.running += usize::from(builder.stack_size(STACK_BYTES).spawn(work).is_ok());
        }
        self.running > 0
    }

    pub fn withdraw_all_but(&mut self, is_kept: impl Fn(Digest) -> bool) {
        let (kept, others): (VecDeque<_>, _) =
            self.offered.drain(..).partition(|own| is_kept(own.0));
        self.offered = kept;
        others.into_iter().for_each(|(_, job)| self.retire(job));
    }

    pub fn offered(&self) -> usize {
        self.offered.len()
    }

    /// Whether the page is among the first `count` that are on offer.
    pub fn has_among(&self, count: usize, digest: Digest) -> bool {
        self.offered.iter().take(count).any(|own| own.0 == digest)
    }

    pub fn offer(&mut self, digest: Digest, page: &Page) {
        let fill = |job: &Job| {
            let mut work = job.try_lock().ok()?;
            (work.bytes, work.stage) = (*page, Stage::Waiting);
            Some(())
        };
        let job = self.spare.pop().filter(|job| fill(job).is_some());
        let job = job.unwrap_or_else(|| {
            let (stage, bytes) = (Stage::Waiting, *page);
            Arc::new(Mutex::new(Work { stage, bytes }))
        });
        // A full queue leaves the page to the pager.
        let _ = self.queue.0.try_send(Arc::clone(&job));
        self.offered.push_back((digest, job));
    }

    pub fn has_finished(&self, digest: Digest) -> bool {
        let job = self.offered.iter().find(|own| own.0 == digest);
        let work = job.and_then(|(_, job)| job.try_lock().ok());
        work.is_some_and(|work| matches!(work.stage, Stage::Done(_)))
    }

    /// Compresses as [`Encoder::compress`] does, or takes over a worker's result.
    pub fn compress(
        &mut self,
        encoder: &mut Encoder,
        (digest, page): (Digest, &Page),
        into: &mut Page,
    ) -> Option<usize> {
        let index = self.offered.iter().position(|own| own.0 == digest);
        if let Some((_, job)) = index.and_then(|index| self.offered.remove(index)) {
            let result = self.await_result(&job, encoder, into);
            self.retire(job);
            if let Some(length) = result {
                return length;
            }
        }
        encoder.compress(page, into)
    }

    /// While a worker is at this page, the pager does the next one.
    fn await_result(
        &self,
        job: &Job,
        encoder: &mut Encoder,
        into: &mut Page,
    ) -> Option<Option<usize>> {
        let mut since = None;
        loop {
            if let Ok(work) = job.try_lock() {
                let Stage::Done(length) = work.stage else {
                    return None;
                };
                let bytes = &work.bytes[..length.unwrap_or(0)];
                into[..bytes.len()].copy_from_slice(bytes);
                return Some(length);
            } else if since.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                return None;
            } else if let Ok(next) = self.queue.1.try_recv() {
                perform(&next, encoder);
            }
        }
    }

    /// A job that a worker still holds is left to it.
    fn retire(&mut self, job: Job) {
        let cancel = |mut work: std::sync::MutexGuard<'_, Work>| work.stage = Stage::Unwanted;
        if job.try_lock().map(cancel).is_ok() {
            self.spare.push(job);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::super::codec::Decoder;
    use super::*;

    /// One in eight does not compress.
    fn page(number: u64) -> (Digest, Page) {
        let mut random = fastrand::Rng::with_seed(number);
        let largest = if number.is_multiple_of(8) { 255 } else { 7 };
        let digest = Digest(u128::from(number).to_le_bytes());
        (digest, std::array::from_fn(|_| random.u8(..=largest)))
    }

    #[test]
    fn each_page_gets_its_own_result_whatever_was_offered_and_whoever_did_it() {
        for count in [0, 1, 3] {
            let (mut workers, mut random) = (Workers::new(count), fastrand::Rng::with_seed(1));
            let (mut encoder, mut decoder) = (Encoder::default(), Decoder::default());
            assert_eq!(workers.start(), count > 0);
            for _ in 0..40 {
                workers.withdraw_all_but(|digest| digest.0[0] % 3 == 0);
                for (digest, page) in (0..16).map(|_| page(random.u64(..40))) {
                    workers.offer(digest, &page);
                }
                for number in (0..16).map(|_| random.u64(..40)) {
                    let ((digest, page), [mut bytes, mut found]) = (page(number), [[0; _]; 2]);
                    let length = workers.compress(&mut encoder, (digest, &page), &mut bytes);
                    assert_eq!(length.is_none(), number % 8 == 0);
                    if let Some(length) = length {
                        assert!(decoder.decompress(&bytes[..length], &mut found));
                        assert_eq!(found, page);
                    }
                }
            }
        }
    }

    #[test]
    fn a_worker_does_what_is_offered() {
        let (mut workers, (digest, page)) = (Workers::new(1), page(1));
        workers.start();
        let limit = Instant::now() + Duration::from_secs(60);
        workers.offer(digest, &page);
        while !workers.has_finished(digest) {
            assert!(Instant::now() < limit);
            thread::sleep(Duration::from_millis(20));
        }
    }

    #[test]
    fn a_worker_that_has_lost_its_processor_is_not_waited_for() {
        let (mut workers, (digest, page)) = (Workers::new(0), page(1));
        workers.offer(digest, &page);
        let job = Arc::clone(&workers.offered[0].1);
        let _held = job.lock();
        let length = workers.compress(&mut Encoder::default(), (digest, &page), &mut [0; _]);
        assert!(length.is_some_and(|length| length < PAGE_SIZE / 2));
    }
}
