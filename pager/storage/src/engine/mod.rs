//! Asynchronous reads and writes of slots.
//!
//! ```text
//! submit ─▶ a device's lane ─▶ pieces ─▶ io_uring or threads ─┐
//!    └────▶ its timing model, if emulated ────────────────────┴─▶ poll, once both are done
//! ```

mod backend;
mod cipher;
mod emulation;
mod lane;
mod ledger;
mod outage;
mod space;
mod staging;
mod threads;

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use hybridswap_core::device::Direction;
use hybridswap_linux::arena::Arena;

use crate::Storage;
use backend::Backend;
use emulation::Emulation;
use lane::{Lane, Piece};
use ledger::Ledger;
use staging::Staging;

/// How soon to look again at something that will not announce itself.
const RECHECK: Duration = Duration::from_millis(1);
/// How long a dropped engine waits for the kernel to finish with its devices.
const DRAIN_LIMIT: Duration = Duration::from_secs(2);

/// A read or write of consecutive slots. Requests may overtake one another, so two that share a
/// slot must not be under way at once unless both read.
#[derive(Clone, Debug)]
pub struct Request {
    /// The caller's name for it, which its completion repeats.
    pub id: u64,
    pub device: usize,
    pub direction: Direction,
    pub first_slot: u32,
    /// One for each slot. Until the completion nothing may change them, nor look at a read's.
    pub frames: Vec<u32>,
    /// A program is waiting for it.
    pub urgent: bool,
}

/// The end of a request. Its frames are free again, whatever the result.
#[derive(Debug)]
pub struct Completion {
    pub id: u64,
    pub result: io::Result<()>,
}

/// Moves pages between an arena and a pool's devices, without ever blocking its caller.
///
/// Call [`poll`](Self::poll) when the descriptor is readable or the [`deadline`](Self::deadline)
/// has come. A completion can interrupt the thread's sleep with `EINTR`.
pub struct Engine {
    backend: Backend<Piece>,
    lanes: Vec<Lane>,
    ledger: Ledger,
    emulation: Option<Emulation>,
    reaped: Vec<(Piece, io::Result<()>)>,
    storage: Storage,
}

impl Engine {
    pub fn new(storage: Storage, arena: Arc<Arena>) -> io::Result<Self> {
        let lanes = Staging::for_pool(&storage)?
            .into_iter()
            .enumerate()
            .map(|(device, staging)| Lane::new(&storage, device, &arena, staging));
        Ok(Self {
            backend: Backend::new(storage.options().threads)?,
            lanes: lanes.collect(),
            ledger: Ledger::default(),
            emulation: Emulation::new(&storage),
            reaped: Vec::new(),
            storage,
        })
    }

    pub fn storage(&self) -> &Storage {
        &self.storage
    }

    /// Queues a request. It reaches the kernel at the next [`flush`](Self::flush), or later if
    /// it is not urgent and its device is busy.
    pub fn submit(&mut self, request: Request) {
        let ticket = self.ledger.open(request.id);
        let Some(end) = self.end_slot(&request) else {
            let error = io::Error::new(io::ErrorKind::InvalidInput, "no such slots");
            return self.ledger.settle(ticket, Err(error));
        };
        if request.direction == Direction::Write {
            let written = &mut self.storage.members[request.device].written;
            *written = end.max(*written);
        }
        if let Some(emulation) = &mut self.emulation {
            self.ledger.add_part(ticket);
            emulation.submit(ticket, &request);
        }
        self.lanes[request.device].enqueue(ticket, request);
    }

    /// Says that these slots hold nothing of value. Those that are not written again within a few
    /// seconds are then discarded in the background, never after a later write.
    pub fn trim(&mut self, device: usize, first_slot: u32, count: u32) {
        let member = &self.storage.members[device];
        // A file has blocks set aside beyond what was written.
        let in_use = match member.device.grows() {
            true => member.device.slots,
            false => member.written,
        };
        self.lanes[device].trim(first_slot..first_slot.saturating_add(count).min(in_use));
    }

    /// Hands queued requests to the kernel.
    pub fn flush(&mut self) {
        self.dispatch();
        if self.ledger.has_completions() {
            self.backend.wake();
        }
        self.backend.flush();
    }

    /// Appends the requests that have ended, and starts those that waited for them. Never blocks,
    /// and makes no system call when there is nothing to do.
    pub fn poll(&mut self, out: &mut Vec<Completion>) {
        self.backend.reap(&mut self.reaped);
        for (piece, result) in self.reaped.drain(..) {
            self.lanes[piece.device].finish(piece, result, &mut self.ledger);
        }
        if let Some(emulation) = &mut self.emulation {
            emulation.settle_due(&mut self.ledger);
        }
        self.dispatch();
        self.backend.flush();
        self.ledger.take_completions(out);
    }

    /// When to call [`poll`](Self::poll) even if the descriptor stays quiet: an emulated request
    /// is due, a trim is ripe or an outage reaches its limit. `None` for an idle engine.
    pub fn deadline(&self) -> Option<Instant> {
        let emulated = self.emulation.as_ref().and_then(Emulation::deadline);
        let congested = self
            .backend
            .is_congested()
            .then(|| Instant::now() + RECHECK);
        let lanes = self.lanes.iter().filter_map(Lane::deadline);
        lanes.chain(emulated).chain(congested).min()
    }

    fn dispatch(&mut self) {
        for lane in &mut self.lanes {
            lane.dispatch(&mut self.backend, &mut self.ledger);
        }
    }

    /// The slot after a request's last, if it has slots and they all exist.
    fn end_slot(&self, request: &Request) -> Option<u32> {
        let slots = self.storage.members.get(request.device)?.device.slots;
        let pages = u32::try_from(request.frames.len()).ok()?;
        let end = request.first_slot.checked_add(pages)?;
        (pages > 0 && end <= slots).then_some(end)
    }
}

impl AsFd for Engine {
    /// Readable for as long as [`Engine::poll`] has I/O to collect.
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.backend.as_fd()
    }
}

impl Drop for Engine {
    /// A write that landed after the devices were erased would leave pages on them.
    fn drop(&mut self) {
        let limit = Instant::now() + DRAIN_LIMIT;
        self.lanes.iter_mut().for_each(Lane::close);
        while self.lanes.iter().any(Lane::is_busy) && Instant::now() < limit {
            std::thread::sleep(RECHECK / 10);
            self.poll(&mut Vec::new());
        }
        for (lane, member) in self.lanes.iter().zip(&mut self.storage.members) {
            member.silent = member.device.remote && lane.is_busy();
        }
    }
}
