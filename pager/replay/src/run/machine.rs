//! The core's host in replay. A page's bytes are one number, and the devices are models.

use std::collections::VecDeque;

use hybridswap_core::device::{DeviceSpec, Direction};
use hybridswap_core::host::{Content, Failure, Host, Io, Mapped, Obstacle, Warning};
use hybridswap_core::ids::{Digest, Frame, IoId, PageNumber, PageRange, ProcessId};
use hybridswap_core::model::{self, Model};
use hybridswap_core::stats::Latency;
use hybridswap_core::{Nanos, PAGE_SIZE, Pool};

use super::seconds;
use crate::table::{Table, grown};
use crate::{Access, Setup};

/// The pager's own time: for a call that maps, for each page in it, and for each page that it
/// protects, collects or inspects. These are about what a server of 2020 needs.
const MAP_CALL: Nanos = 2000;
const MAP_PAGE: Nanos = 1000;
const PROTECT_PAGE: Nanos = 100;
const COLLECT_PAGE: Nanos = 600;
const INSPECT_PAGE: Nanos = 300;
/// For a page of a heap. The codec's own work for the first is done on another processor.
const COMPRESS_PAGE: Nanos = 2500;
const DECOMPRESS_PAGE: Nanos = 6000;
/// An agent's time for a take, and for each page in it.
const TAKE_CALL: Nanos = 30_000;
const TAKE_PAGE: Nanos = 500;

/// The bytes of a page that is one repeated word. Any other has the number of its last write.
const FILLED: u64 = 0;
/// The bytes of any pack. Its items are not kept, since a page's digest is its bytes here.
const PACK: u64 = u64::MAX;
/// What the live pager puts before the rest of a split item.
const REST_HEADER_BYTES: usize = 10;

/// Its bytes, whether it is mapped and write-protected, and whether the program has touched it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Page(u64);

impl Page {
    const MAPPED: u64 = 1 << 63;
    const TOUCHED: u64 = 1 << 62;
    const PROTECTED: u64 = 1 << 61;

    fn bytes(self) -> u64 {
        self.0 & (Self::PROTECTED - 1)
    }

    fn is(self, flag: u64) -> bool {
        self.0 & flag != 0
    }

    /// `reference` counts the touches so far, this one included.
    fn touch(&mut self, access: Access, reference: u64) {
        let bytes = match access {
            Access::Fill => FILLED,
            Access::Read if self.is(Self::TOUCHED) => return,
            Access::Read | Access::Write => reference,
        };
        self.0 = bytes | Self::MAPPED | Self::TOUCHED;
    }
}

/// The touch that gave a page the bytes with this digest.
pub(super) fn reference_of(digest: Digest) -> usize {
    usize::try_from(u128::from_be_bytes(digest.0)).unwrap_or(0)
}

/// Why a touch has to wait.
pub(super) enum Fault {
    Missing,
    Protected,
}

#[derive(Default)]
pub(super) struct Process {
    pub pages: Table<Page>,
    /// The touch that it is asleep on.
    pub awaited: Option<(PageNumber, Access)>,
    pub is_asleep: bool,
    /// The number of its latest touch, among those of all processes.
    pub reference: u64,
    /// Its own clock: when it has done all that it was given.
    pub ready_at: Nanos,
    taken: Vec<PageNumber>,
    moved: Vec<u64>,
}

struct Device {
    model: Model,
    slots: Vec<u64>,
    in_flight: usize,
    busy_since: Nanos,
    busy: Nanos,
}

#[derive(Default)]
pub(super) struct Machine {
    pub now: Nanos,
    pub processes: Vec<Process>,
    pub failure: Option<Failure>,
    pub first_touches: u64,
    pub latency: Latency,
    frames: Vec<u64>,
    /// The size of every compressed page, and the bytes of the one at hand.
    item_size: Option<usize>,
    item: u64,
    devices: Vec<Device>,
    /// Requests in flight, by the number that their model knows.
    requests: Vec<IoId>,
    free_requests: Vec<u32>,
    /// Takes under way, each with its end, in order.
    takes: VecDeque<(Nanos, ProcessId)>,
}

impl Machine {
    pub fn new(setup: &Setup, specs: &[DeviceSpec]) -> Self {
        let device = |spec: &DeviceSpec| Device {
            model: Model::new(setup.profile(), spec.tier),
            slots: Vec::new(),
            in_flight: 0,
            busy_since: 0,
            busy: 0,
        };
        Self {
            devices: specs.iter().map(device).collect(),
            item_size: setup.compressed_page_bytes.map(|bytes| bytes.max(1)),
            ..Self::default()
        }
    }

    pub fn process(&mut self, id: ProcessId) -> &mut Process {
        grown(&mut self.processes, id.index())
    }

    /// Touches a page, or says why that has to wait. Mapping a missing page will do the touch.
    #[inline]
    pub fn touch(
        &mut self,
        id: ProcessId,
        number: PageNumber,
        access: Access,
        is_repeat: bool,
    ) -> Option<Fault> {
        let process = &mut self.processes[id.index()];
        let page = process.pages.entry(number.0);
        self.first_touches += u64::from(!page.is(Page::TOUCHED) && !is_repeat);
        let fault = if !page.is(Page::MAPPED) {
            Fault::Missing
        } else if page.is(Page::PROTECTED) && (access != Access::Read || !page.is(Page::TOUCHED)) {
            Fault::Protected
        } else {
            page.touch(access, process.reference);
            return None;
        };
        (process.awaited, process.is_asleep) = (Some((number, access)), true);
        Some(fault)
    }

    fn set_protected(&mut self, id: ProcessId, pages: PageRange, is_protected: bool) {
        self.now += MAP_CALL + PROTECT_PAGE * (pages.end.0 - pages.start.0);
        for number in pages.start.0..pages.end.0 {
            let page = self.processes[id.index()].pages.entry(number);
            page.0 &= !Page::PROTECTED;
            page.0 |= u64::from(is_protected && page.is(Page::MAPPED)) * Page::PROTECTED;
        }
    }

    pub fn is_taking(&self, id: ProcessId) -> bool {
        !self.processes[id.index()].taken.is_empty()
    }

    pub fn next_due(&self) -> Option<Nanos> {
        let devices = self.devices.iter();
        let requests = devices.filter_map(|device| device.model.next_due());
        requests.chain(self.takes.front().map(|take| take.0)).min()
    }

    /// Tells the pool of all that has ended by now.
    pub fn deliver(&mut self, pool: &mut Pool) {
        for index in 0..self.devices.len() {
            while let Some(request) = self.pop_request(index) {
                pool.completed(self, request, true);
            }
        }
        while let Some(&(_, id)) = self.takes.front().filter(|take| take.0 <= self.now) {
            self.takes.pop_front();
            let process = self.process(id);
            process.moved.clear();
            for number in process.taken.drain(..) {
                let page = process.pages.entry(number.0);
                page.0 &= !(Page::MAPPED | Page::PROTECTED);
                process.moved.push(page.bytes());
            }
            let outcomes = vec![hybridswap_core::host::Taken::Moved; process.moved.len()];
            pool.taken(self, id, &outcomes);
        }
    }

    fn pop_request(&mut self, device: usize) -> Option<IoId> {
        let device = &mut self.devices[device];
        let end = device.model.next_due()?;
        let number = device.model.pop(self.now)?;
        device.in_flight -= 1;
        device.busy += end.saturating_sub(device.busy_since);
        device.busy_since = device.busy_since.max(end);
        self.free_requests.push(number);
        Some(self.requests[number as usize])
    }

    pub fn io_seconds(&self) -> f64 {
        seconds(self.devices.iter().map(|device| device.busy).sum())
    }

    fn map_with(
        &mut self,
        id: ProcessId,
        first: PageNumber,
        count: usize,
        bytes: impl Fn(&[u64], usize) -> u64,
    ) -> Mapped {
        self.now += MAP_CALL + MAP_PAGE * count as u64;
        let process = &mut self.processes[id.index()];
        for (pages, number) in (0..count).zip(first.0..) {
            let page = process.pages.entry(number);
            if page.is(Page::MAPPED) {
                let obstacle = Some(Obstacle::Present);
                return Mapped { pages, obstacle };
            }
            assert_eq!(page.bytes(), bytes(&self.frames, pages), "wrong bytes");
            page.0 |= Page::MAPPED;
            if let Some((_, access)) = process.awaited.take_if(|(own, _)| own.0 == number) {
                page.touch(access, process.reference);
            }
        }
        Mapped {
            pages: count,
            obstacle: None,
        }
    }
}

impl Host for Machine {
    fn now(&self) -> Nanos {
        self.now
    }

    fn map(&mut self, process: ProcessId, first: PageNumber, frames: &[Frame]) -> Mapped {
        self.map_with(process, first, frames.len(), |all, index| {
            all[frames[index].0 as usize]
        })
    }

    fn map_zeros(&mut self, process: ProcessId, first: PageNumber, pages: usize) -> Mapped {
        self.map_with(process, first, pages, |_, _| FILLED)
    }

    fn wake(&mut self, _: ProcessId, _: PageNumber) {}

    fn write_protect(&mut self, process: ProcessId, pages: PageRange) -> bool {
        self.set_protected(process, pages, true);
        true
    }

    fn allow_writes(&mut self, process: ProcessId, pages: PageRange) {
        self.set_protected(process, pages, false);
    }

    fn take(&mut self, process: ProcessId, pages: &[PageNumber]) {
        self.process(process).taken.extend(pages);
        let end = self.now + TAKE_CALL + TAKE_PAGE * pages.len() as u64;
        let place = self.takes.partition_point(|take| take.0 <= end);
        self.takes.insert(place, (end, process));
    }

    fn collect(&mut self, process: ProcessId, frames: &[Frame]) -> bool {
        self.now += COLLECT_PAGE * frames.len() as u64;
        for (frame, &bytes) in frames.iter().zip(&self.processes[process.index()].moved) {
            *grown(&mut self.frames, frame.0 as usize) = bytes;
        }
        true
    }

    fn inspect(&mut self, frame: Frame) -> Content {
        self.now += INSPECT_PAGE;
        match self.frames[frame.0 as usize] {
            FILLED => Content::Filled(FILLED),
            bytes => Content::Data(Digest(u128::from(bytes).to_be_bytes())),
        }
    }

    fn fill(&mut self, frame: Frame, word: u64) {
        *grown(&mut self.frames, frame.0 as usize) = word;
    }

    fn compress(&mut self, frame: Frame, _: Digest) -> Option<usize> {
        self.now += COMPRESS_PAGE;
        self.item = self.frames[frame.0 as usize];
        self.item_size
    }

    fn store_item(&mut self, pack: Frame, _: usize) {
        self.fill(pack, PACK);
    }

    fn store_split_item(&mut self, _: Frame, offset: usize, next: Frame) -> Option<usize> {
        self.fill(next, PACK);
        Some(offset + self.item_size? + REST_HEADER_BYTES - PAGE_SIZE)
    }

    fn load_split_item(&mut self, pack: Frame, next: Frame, digest: Digest) -> Option<usize> {
        self.load_item(pack, digest)
            .and(self.load_item(next, digest))
    }

    fn load_item(&mut self, pack: Frame, digest: Digest) -> Option<usize> {
        self.item = u128::from_be_bytes(digest.0).try_into().ok()?;
        self.item_size
            .filter(|_| self.frames[pack.0 as usize] == PACK)
    }

    fn decompress(&mut self, into: Frame) -> bool {
        self.now += DECOMPRESS_PAGE;
        self.fill(into, self.item);
        true
    }

    fn release(&mut self, _: Frame, _: u32) {}

    fn submit(&mut self, io: Io<'_>) {
        let device = &mut self.devices[io.device];
        for (slot, frame) in (io.first_slot as usize..).zip(io.frames) {
            let slot = grown(&mut device.slots, slot);
            let frame = grown(&mut self.frames, frame.0 as usize);
            match io.direction {
                Direction::Read => *frame = *slot,
                Direction::Write => *slot = *frame,
            }
        }
        let count = |length: usize| u32::try_from(length).expect("requests are few and short");
        let id = (self.free_requests.pop()).unwrap_or_else(|| count(self.requests.len()));
        match self.requests.get_mut(id as usize) {
            Some(place) => *place = io.id,
            None => self.requests.push(io.id),
        }
        if device.in_flight == 0 {
            device.busy_since = self.now;
        }
        device.in_flight += 1;
        let access = model::Access {
            id,
            direction: io.direction,
            first_slot: io.first_slot,
            pages: count(io.frames.len()),
            urgent: io.urgent,
        };
        device.model.submit(self.now, access);
    }

    fn trim(&mut self, _: usize, _: u32, _: u32) {}

    fn served(&mut self, process: ProcessId, waited: Nanos) {
        let (latency, waited) = (&mut self.latency, seconds(waited));
        latency.count += 1;
        latency.sum_seconds += waited;
        latency.max_seconds = latency.max_seconds.max(waited);
        let process = &mut self.processes[process.index()];
        (process.is_asleep, process.ready_at) = (false, self.now);
    }

    fn stop(&mut self, _: ProcessId, failure: Failure) {
        self.failure = Some(failure);
    }

    fn warn(&mut self, _: Warning) {}
}
