//! Carries out the core's actions on real programs and devices.

use std::collections::{BTreeMap, HashMap};
use std::io;
use std::sync::Arc;
use std::time::Instant;

use hybridswap_core::device::{Direction, Tier};
use hybridswap_core::host::{Content, Failure, Host, Io, MAX_FRAMES, Mapped, Obstacle, Warning};
use hybridswap_core::ids::{Digest, Frame, IoId, PageNumber, PageRange, ProcessId};
use hybridswap_core::stats::DeviceStats;
use hybridswap_core::{Nanos, PAGE_SIZE};
use hybridswap_linux::arena::Arena;
use hybridswap_shim::abi::TAKE_PAGES;
use hybridswap_storage::{Engine, Request, Storage};

use super::compression::Compressor;
use super::devices;
use super::digest::{self, Inspector};
use super::latency::Latencies;
use super::layout::address_of;
use super::space::Spaces;

/// Frames in the arena of zeros, which are never written and so take no memory.
const ZERO_FRAMES: u32 = 256;
/// A user other than root has 64 MiB for all pipes, and the programs' own need some too.
const WIDE_PIPES: u32 = 16;

pub struct Machine {
    pub spaces: Spaces,
    pub engine: Engine,
    pub compressor: Compressor,
    pub latencies: Latencies,
    /// Spaces that the core has given up, and why.
    pub failed: Vec<(ProcessId, String)>,
    pub last_urgent_read: Nanos,
    is_root: bool,
    start: Instant,
    arena: Arc<Arena>,
    zeros: Arena,
    inspector: Inspector,
    tiers: Vec<Tier>,
    /// The device and direction of each request in flight.
    requests: HashMap<u64, (usize, Direction)>,
    /// The last error of each device's reads.
    read_errors: BTreeMap<usize, io::Error>,
    /// The same for its writes.
    write_errors: BTreeMap<usize, io::Error>,
}

impl Machine {
    pub fn new(storage: Storage) -> io::Result<Self> {
        let arena = Arc::new(Arena::new(MAX_FRAMES)?);
        Ok(Self {
            spaces: Spaces::default(),
            tiers: storage.specs().iter().map(|spec| spec.tier).collect(),
            engine: Engine::new(storage, Arc::clone(&arena))?,
            latencies: Latencies::new(),
            failed: Vec::new(),
            last_urgent_read: 0,
            is_root: nix::unistd::geteuid().is_root(),
            start: Instant::now(),
            arena,
            zeros: Arena::new(ZERO_FRAMES)?,
            inspector: Inspector::new(),
            compressor: Compressor::new(),
            requests: HashMap::new(),
            read_errors: BTreeMap::new(),
            write_errors: BTreeMap::new(),
        })
    }

    pub fn tiers(&self) -> &[Tier] {
        &self.tiers
    }

    pub fn engine_deadline(&self) -> Option<Nanos> {
        let deadline = self.engine.deadline()?;
        Some(nanos_between(self.start, deadline))
    }

    /// The requests that have ended, and whether each succeeded.
    pub fn completions(&mut self) -> Vec<(IoId, bool)> {
        let mut completions = Vec::new();
        self.engine.poll(&mut completions);
        let outcomes = completions.into_iter().map(|completion| {
            let succeeded = completion.result.is_ok();
            match (self.requests.remove(&completion.id), completion.result) {
                (Some((device, Direction::Read)), Err(error)) => {
                    self.read_errors.insert(device, error)
                }
                (Some((device, Direction::Write)), Err(error)) => {
                    self.write_errors.insert(device, error)
                }
                _ => None,
            };
            (IoId(completion.id), succeeded)
        });
        outcomes.collect()
    }

    pub fn describe_devices(&self, stats: &mut [DeviceStats]) {
        for (index, device) in stats.iter_mut().enumerate() {
            let error = self.write_errors.get(&index);
            devices::describe(self.engine.storage(), index, error, device);
        }
    }

    fn explain(&self, failure: Failure) -> String {
        let storage = self.engine.storage();
        let place = |device, slot| {
            let (name, offset) = (storage.name(device), storage.offset(device, slot));
            format!("{name} at offset {offset}")
        };
        match failure {
            Failure::SwapFull => devices::explain_full_swap(storage, &self.write_errors),
            Failure::Unreadable { device, slot } => format!(
                "a page cannot be read from {}: {}\n  check that device, or choose another",
                place(device, slot),
                last_error(&self.read_errors, device)
            ),
            Failure::Corrupt { device, slot } => format!(
                "the checksum of the page on {} does not match\n  \
                 check that device, and that nothing else writes to it",
                place(device, slot)
            ),
            Failure::Lost => "pages were lost on their way to the pager\n  \
                 check that no seccomp filter forbids both vmsplice and writev"
                .to_owned(),
        }
    }

    fn trace(&self, io: &Io<'_>) {
        let tier = match self.tiers[io.device] {
            Tier::Ssd => "ssd",
            Tier::Disk => "disk",
        };
        let direction = match io.direction {
            Direction::Read => "read",
            Direction::Write => "write",
        };
        tracing::trace!(
            "io device={} tier={tier} direction={direction} slot={} pages={} at={}",
            io.device,
            io.first_slot,
            io.frames.len(),
            self.now()
        );
    }
}

fn last_error(errors: &BTreeMap<usize, io::Error>, device: usize) -> String {
    let error = errors.get(&device);
    error.map_or_else(|| "unknown error".to_owned(), io::Error::to_string)
}

fn nanos_between(start: Instant, end: Instant) -> Nanos {
    let time = end.saturating_duration_since(start);
    time.as_nanos().try_into().unwrap_or(Nanos::MAX)
}

impl Host for Machine {
    fn now(&self) -> Nanos {
        nanos_between(self.start, Instant::now())
    }

    fn map(&mut self, process: ProcessId, first: PageNumber, frames: &[Frame]) -> Mapped {
        let runs = frames.chunk_by(|left, right| Arena::are_adjacent(left.0, right.0));
        let sources = runs.map(|run| {
            let start = self.arena.address(run[0].0);
            start..start + run.len() * PAGE_SIZE
        });
        let target = address_of(first)..address_of(first) + frames.len() * PAGE_SIZE;
        self.spaces[process].map(target, sources)
    }

    fn map_zeros(&mut self, process: ProcessId, first: PageNumber, pages: usize) -> Mapped {
        // The kernel's zero page would cost a second fault at the first write.
        let zeros = self.zeros.address(0);
        let zeros = zeros..zeros + ZERO_FRAMES as usize * PAGE_SIZE;
        let sources = std::iter::repeat_n(zeros, pages.div_ceil(ZERO_FRAMES as usize));
        let start = address_of(first);
        let space = &mut self.spaces[process];
        let own = space
            .layout
            .own_start_of(&(start..start + pages * PAGE_SIZE));
        let mut mapped = space.map(own, sources);
        if mapped.pages < pages {
            mapped.obstacle.get_or_insert(Obstacle::Unmapped);
        }
        if mapped.obstacle == Some(Obstacle::Present) {
            // The core would adopt this page, and it may be on its way out.
            let (now, address) = (self.now(), start + mapped.pages * PAGE_SIZE);
            let quarantine = &mut self.spaces[process].quarantine;
            if quarantine
                .clear_parts(now, &(address..address + PAGE_SIZE))
                .is_empty()
            {
                mapped.obstacle = Some(Obstacle::Unmapped);
            }
        }
        mapped
    }

    fn wake(&mut self, process: ProcessId, page: PageNumber) {
        self.spaces[process].wake(address_of(page));
    }

    fn write_protect(&mut self, process: ProcessId, pages: PageRange) -> bool {
        self.spaces[process].set_protected(pages, true)
    }

    fn allow_writes(&mut self, process: ProcessId, pages: PageRange) {
        // A page that stays protected costs a fault of its own, and no more.
        self.spaces[process].set_protected(pages, false);
    }

    fn take(&mut self, process: ProcessId, pages: &[PageNumber]) {
        let pipe_pages = match process.0 < WIDE_PIPES || self.is_root {
            true => TAKE_PAGES,
            false => TAKE_PAGES / 8,
        };
        self.spaces[process].start_take(pages, pipe_pages);
    }

    fn collect(&mut self, process: ProcessId, frames: &[Frame]) -> bool {
        self.spaces.agent(process).is_some_and(|agent| {
            let in_pipe_order = agent.arriving.iter().filter_map(|&place| frames.get(place));
            let numbers: Vec<_> = in_pipe_order.map(|frame| frame.0).collect();
            numbers.len() == frames.len() && agent.pipe.read_into(&self.arena, &numbers)
        })
    }

    fn inspect(&mut self, frame: Frame) -> Content {
        self.arena
            .with_frame(frame.0, |page| self.inspector.inspect(page))
    }

    fn fill(&mut self, frame: Frame, word: u64) {
        self.arena
            .with_frame_mut(frame.0, |page| digest::fill(page, word));
    }

    fn expect_compression(&mut self, pages: &[(Frame, Digest)]) {
        self.compressor.expect(&self.arena, pages);
    }

    fn has_spare_time(&self) -> bool {
        self.compressor.spare_time.is_left()
    }

    fn afford_compression(&mut self, digest: Digest, unpackings: f64) -> bool {
        self.compressor.afford(digest, unpackings)
    }

    fn compress(&mut self, frame: Frame, digest: Digest) -> Option<usize> {
        self.arena
            .with_frame(frame.0, |page| self.compressor.compress(page, digest))
    }

    fn store_item(&mut self, pack: Frame, offset: usize) {
        self.arena
            .with_frame_mut(pack.0, |pack| self.compressor.packer.store(pack, offset));
    }

    fn store_split_item(&mut self, pack: Frame, offset: usize, next: Frame) -> Option<usize> {
        self.store_item(pack, offset);
        let store = |next: &mut _| self.compressor.packer.store_rest(next, PAGE_SIZE - offset);
        Some(self.arena.with_frame_mut(next.0, store))
    }

    fn load_split_item(&mut self, pack: Frame, next: Frame, digest: Digest) -> Option<usize> {
        let (arena, packer) = (&self.arena, &mut self.compressor.packer);
        let loaded = arena.with_frame(pack.0, |pack| packer.load_start(pack, digest))?;
        arena.with_frame(next.0, |next| packer.load_rest(next, digest, loaded))
    }

    fn load_item(&mut self, pack: Frame, digest: Digest) -> Option<usize> {
        self.arena
            .with_frame(pack.0, |pack| self.compressor.packer.load(pack, digest))
    }

    fn decompress(&mut self, into: Frame) -> bool {
        self.arena
            .with_frame_mut(into.0, |page| self.compressor.decompress(page))
    }

    fn release(&mut self, first: Frame, count: u32) {
        self.arena.release(first.0, count);
    }

    fn submit(&mut self, io: Io<'_>) {
        self.trace(&io);
        if io.urgent && io.direction == Direction::Read {
            self.last_urgent_read = self.now();
        }
        self.requests.insert(io.id.0, (io.device, io.direction));
        self.engine.submit(Request {
            id: io.id.0,
            device: io.device,
            direction: io.direction,
            first_slot: io.first_slot,
            frames: io.frames.iter().map(|frame| frame.0).collect(),
            urgent: io.urgent,
        });
    }

    fn flush(&mut self) {
        self.engine.flush();
    }

    fn trim(&mut self, device: usize, first_slot: u32, count: u32) {
        self.engine.trim(device, first_slot, count);
    }

    fn served(&mut self, _process: ProcessId, waited: Nanos) {
        self.latencies.record(waited);
    }

    fn stop(&mut self, process: ProcessId, failure: Failure) {
        self.failed.push((process, self.explain(failure)));
    }

    fn warn(&mut self, warning: Warning) {
        let name = |device| self.engine.storage().name(device);
        match warning {
            Warning::DeviceFull { device } => tracing::warn!(
                "{} is full, so pages go to the other devices until it has room",
                name(device)
            ),
            Warning::WriteFailed { device } => tracing::warn!(
                "a write to {} failed, so it gets no pages until it works again: {}",
                name(device),
                last_error(&self.write_errors, device)
            ),
        }
    }
}
