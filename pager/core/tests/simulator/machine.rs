//! A host whose pages are single words, and whose devices and programs answer late, out of order
//! and sometimes wrongly.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;

use hybridswap_core::device::{DeviceSpec, Direction};
use hybridswap_core::host::{
    Content, Failure, Host, Io, MAX_BATCH_PAGES, Mapped, Obstacle, Taken, Warning,
};
use hybridswap_core::ids::{Digest, Frame, IoId, PageNumber, PageRange, ProcessId};
use hybridswap_core::{Nanos, PAGE_SIZE};

/// Values below this stand for a page filled with that word.
pub const FIRST_DATA: u64 = 4;
const FIRST_PACK: u64 = 1 << 60;
/// No mapping lies at or above this page.
pub const END_OF_MAPPINGS: u64 = 1 << 14;

/// How often things go wrong, each from 0 to 1.
#[derive(Clone, Copy, Debug, Default)]
pub struct Trouble {
    pub busy: f64,
    pub pinned: f64,
    pub failed_read: f64,
    pub wrong_read: f64,
    pub failed_write: f64,
    /// That a request is put off again, as long as its device has an urgent one.
    pub overtaken: f64,
}

/// A page in memory, which counts itself in [`Machine::forked`] for as long as it exists.
pub struct ForkedPage {
    pub _count: Rc<()>,
}

#[derive(Clone, Default)]
pub struct Space {
    pub mapped: BTreeMap<u64, u64>,
    /// Mapped pages that a fork has shared. Each is in memory once, however many hold it.
    pub forked: BTreeMap<u64, Rc<ForkedPage>>,
    pub protected: BTreeSet<u64>,
    /// Pages that threads are asleep on.
    pub sleeping: BTreeSet<u64>,
    pub take: Option<Take>,
    pub failure: Option<Failure>,
}

#[derive(Clone)]
pub enum Take {
    Asked(Vec<PageNumber>),
    Done(Vec<Taken>, Vec<u64>),
}

pub struct Request {
    device: usize,
    direction: Direction,
    first_slot: u32,
    frames: Vec<Frame>,
    urgent: bool,
}

/// An item, or one of its two parts, with the bytes that it takes.
#[derive(Clone, Copy, PartialEq)]
enum Piece {
    Whole(u64),
    Start(u64),
    Rest(u64, usize),
}

pub enum Due {
    Io(IoId),
    Take(ProcessId),
}

pub struct Machine {
    pub now: Nanos,
    pub random: fastrand::Rng,
    pub trouble: Trouble,
    pub spaces: BTreeMap<ProcessId, Space>,
    pub warnings: Vec<Warning>,
    /// Each page in memory that a fork has shared holds this.
    pub forked: Rc<()>,
    frames: BTreeMap<Frame, u64>,
    /// A pack is the word `FIRST_PACK + i`, and entry `i` lists its items.
    packs: Vec<Vec<Piece>>,
    item: u64,
    specs: Vec<DeviceSpec>,
    slots: BTreeMap<(usize, u32), u64>,
    requests: BTreeMap<IoId, Request>,
    agenda: BTreeMap<(Nanos, u64), Due>,
}

impl Machine {
    pub fn new(seed: u64, specs: &[DeviceSpec], trouble: Trouble) -> Self {
        Self {
            now: 0,
            random: fastrand::Rng::with_seed(seed),
            trouble,
            spaces: BTreeMap::new(),
            warnings: Vec::new(),
            forked: Rc::default(),
            frames: BTreeMap::new(),
            packs: Vec::new(),
            item: 0,
            specs: specs.to_vec(),
            slots: BTreeMap::new(),
            requests: BTreeMap::new(),
            agenda: BTreeMap::new(),
        }
    }

    /// The pages that really are in memory.
    pub fn resident(&self) -> usize {
        let held = |space: &Space| match &space.take {
            Some(Take::Done(_, moved)) => space.mapped.len() + moved.len(),
            _ => space.mapped.len(),
        };
        let private = self
            .spaces
            .values()
            .map(|space| held(space) - space.forked.len());
        self.frames.len() + private.sum::<usize>() + Rc::strong_count(&self.forked) - 1
    }

    pub fn space(&mut self, process: ProcessId) -> &mut Space {
        self.spaces.get_mut(&process).expect("a live process")
    }

    pub fn remove(&mut self, process: ProcessId) {
        self.spaces.remove(&process);
        let is_its_take = |due: &Due| matches!(due, Due::Take(other) if *other == process);
        self.agenda.retain(|_, due| !is_its_take(due));
    }

    pub fn chance(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.random.f64() < probability
    }

    pub fn next_due(&self) -> Option<Nanos> {
        self.agenda.first_key_value().map(|(&(at, _), _)| at)
    }

    pub fn pop_due(&mut self) -> Option<Due> {
        loop {
            let entry = self.agenda.first_entry()?;
            match (entry.key().0 <= self.now).then(|| entry.remove())? {
                Due::Io(id) if self.is_overtaken(id) => {
                    let latency = self.specs[self.requests[&id].device].speed.latency;
                    self.schedule(latency, Due::Io(id));
                }
                due => return Some(due),
            }
        }
    }

    fn is_overtaken(&mut self, id: IoId) -> bool {
        let Request { device, urgent, .. } = self.requests[&id];
        let overtakes = |other: &Request| other.device == device && other.urgent;
        !urgent && self.chance(self.trouble.overtaken) && self.requests.values().any(overtakes)
    }

    fn schedule(&mut self, typical: Nanos, due: Due) {
        let longest = if self.chance(0.01) {
            200 * typical
        } else {
            2 * typical
        };
        let at = self.now + self.random.u64(1..=longest);
        self.agenda.insert((at, self.random.u64(..)), due);
    }

    /// Moves the pages at the first call, and gives the answer at the second.
    pub fn work_on_take(&mut self, process: ProcessId) -> Option<Vec<Taken>> {
        let pages = match self.space(process).take.clone().expect("a take") {
            Take::Asked(pages) => pages,
            Take::Done(outcomes, _) => return Some(outcomes),
        };
        let mut moved = Vec::new();
        let all_busy = self.chance(self.trouble.busy);
        let outcomes = pages.iter().map(|page| {
            if all_busy || self.chance(self.trouble.busy) {
                return Taken::Busy;
            }
            if self.chance(self.trouble.pinned) {
                return Taken::Pinned;
            }
            let space = self.space(process);
            // As Linux does, it makes a shared page the process's own, and moves it next time.
            if space.forked.remove(&page.0).is_some() {
                return Taken::Busy;
            }
            space.protected.remove(&page.0);
            let value = space.mapped.remove(&page.0);
            moved.extend(value);
            value.map_or(Taken::Absent, |_| Taken::Moved)
        });
        let outcomes = outcomes.collect();
        self.space(process).take = Some(Take::Done(outcomes, moved));
        self.schedule(20_000, Due::Take(process));
        None
    }

    /// Moves a request's data only now, so a frame or slot that was reused early is found out.
    pub fn finish_io(&mut self, id: IoId) -> bool {
        let request = self.requests.remove(&id).expect("a request in flight");
        let failed = self.chance(match request.direction {
            Direction::Read => self.trouble.failed_read,
            Direction::Write => self.trouble.failed_write,
        });
        for (slot, frame) in (request.first_slot..).zip(request.frames) {
            let place = (request.device, slot);
            let garbage = self.random.u64(2 * FIRST_PACK..);
            if request.direction == Direction::Write {
                let value = if failed { garbage } else { self.frames[&frame] };
                self.slots.insert(place, value);
            } else {
                let spoilt = failed || self.chance(self.trouble.wrong_read);
                let stored = self.slots.get(&place).filter(|_| !spoilt);
                self.frames.insert(frame, *stored.unwrap_or(&garbage));
            }
        }
        !failed
    }

    fn items(&self, pack: Frame) -> Option<&Vec<Piece>> {
        let index = self.frames[&pack].checked_sub(FIRST_PACK)?;
        self.packs.get(usize::try_from(index).ok()?)
    }

    fn store(&mut self, pack: Frame, offset: usize, piece: Piece) {
        let mut pieces = match offset {
            0 => Vec::new(),
            _ => self.items(pack).expect("a pack").clone(),
        };
        let size = |piece: &Piece| match *piece {
            Piece::Whole(item) => item_size(item),
            Piece::Start(_) => panic!("the pack is full"),
            Piece::Rest(_, size) => size,
        };
        assert_eq!(offset, pieces.iter().map(size).sum());
        pieces.push(piece);
        self.frames
            .insert(pack, FIRST_PACK + self.packs.len() as u64);
        self.packs.push(pieces);
    }

    fn map_values(&mut self, process: ProcessId, first: PageNumber, values: &[u64]) -> Mapped {
        assert!((1..=MAX_BATCH_PAGES).contains(&values.len()));
        for (pages, (page, &value)) in (first.0..).zip(values).enumerate() {
            let busy = self.chance(self.trouble.busy / 8.0);
            let space = self.space(process);
            let obstacle = match space.mapped.contains_key(&page) {
                _ if busy => Some(Obstacle::Busy),
                _ if page >= END_OF_MAPPINGS => Some(Obstacle::Unmapped),
                true => Some(Obstacle::Present),
                false => None,
            };
            if obstacle.is_some() {
                return Mapped { pages, obstacle };
            }
            space.mapped.insert(page, value);
            space.sleeping.remove(&page);
        }
        Mapped {
            pages: values.len(),
            obstacle: None,
        }
    }
}

/// From a sixteenth of a page to a whole one.
fn item_size(value: u64) -> usize {
    (usize::from(value.to_le_bytes()[0] % 16) + 1) * 256
}

fn digest(value: u64) -> Digest {
    Digest(u128::from(value).to_be_bytes())
}

impl Host for Machine {
    fn now(&self) -> Nanos {
        self.now
    }

    fn map(&mut self, process: ProcessId, first: PageNumber, frames: &[Frame]) -> Mapped {
        let values: Vec<_> = frames.iter().map(|frame| self.frames[frame]).collect();
        self.map_values(process, first, &values)
    }

    fn map_zeros(&mut self, process: ProcessId, first: PageNumber, pages: usize) -> Mapped {
        self.map_values(process, first, &vec![0; pages])
    }

    fn wake(&mut self, process: ProcessId, page: PageNumber) {
        self.space(process).sleeping.remove(&page.0);
    }

    fn write_protect(&mut self, process: ProcessId, pages: PageRange) -> bool {
        let is_busy = self.chance(self.trouble.busy);
        let space = self.space(process);
        let mapped = space.mapped.range(pages.start.0..pages.end.0);
        space
            .protected
            .extend(mapped.map(|(&page, _)| page).filter(|_| !is_busy));
        !is_busy
    }

    fn allow_writes(&mut self, process: ProcessId, pages: PageRange) {
        if let Some(Take::Asked(taken)) = &self.space(process).take {
            assert!(
                !taken.iter().any(|page| pages.contains(page)),
                "a take may rely on it"
            );
        }
        if !self.chance(self.trouble.busy) {
            (pages.start.0..pages.end.0)
                .for_each(|page| _ = self.space(process).protected.remove(&page));
        }
    }

    fn take(&mut self, process: ProcessId, pages: &[PageNumber]) {
        assert!((1..=MAX_BATCH_PAGES).contains(&pages.len()));
        let earlier = self
            .space(process)
            .take
            .replace(Take::Asked(pages.to_vec()));
        assert!(earlier.is_none(), "two takes at once");
        self.schedule(50_000, Due::Take(process));
    }

    fn collect(&mut self, process: ProcessId, frames: &[Frame]) -> bool {
        let Some(Take::Done(_, moved)) = self.space(process).take.take() else {
            panic!("nothing to collect");
        };
        assert_eq!(moved.len(), frames.len());
        self.frames.extend(frames.iter().copied().zip(moved));
        true
    }

    fn inspect(&mut self, frame: Frame) -> Content {
        match self.frames[&frame] {
            word if word < FIRST_DATA => Content::Filled(word),
            value => Content::Data(digest(value)),
        }
    }

    fn fill(&mut self, frame: Frame, word: u64) {
        self.frames.insert(frame, word);
    }

    fn compress(&mut self, frame: Frame, _: Digest) -> Option<usize> {
        self.item = self.frames[&frame];
        Some(item_size(self.item))
    }

    fn store_item(&mut self, pack: Frame, offset: usize) {
        assert!(offset + item_size(self.item) <= PAGE_SIZE);
        self.store(pack, offset, Piece::Whole(self.item));
    }

    fn store_split_item(&mut self, pack: Frame, offset: usize, next: Frame) -> Option<usize> {
        // Now and then, as a host that splits nothing.
        let rest = (!self.chance(0.02)).then(|| offset + item_size(self.item) - PAGE_SIZE)?;
        self.store(pack, offset, Piece::Start(self.item));
        self.store(next, 0, Piece::Rest(self.item, rest));
        Some(rest)
    }

    fn load_item(&mut self, pack: Frame, wanted: Digest) -> Option<usize> {
        self.item = self.items(pack)?.iter().find_map(|&piece| match piece {
            Piece::Whole(item) if digest(item) == wanted => Some(item),
            _ => None,
        })?;
        Some(item_size(self.item))
    }

    fn load_split_item(&mut self, pack: Frame, next: Frame, wanted: Digest) -> Option<usize> {
        self.item = match (*self.items(pack)?.last()?, self.items(next)?[0]) {
            (Piece::Start(item), Piece::Rest(rest, _))
                if item == rest && digest(item) == wanted =>
            {
                item
            }
            _ => return None,
        };
        Some(item_size(self.item))
    }

    fn decompress(&mut self, into: Frame) -> bool {
        self.frames.insert(into, self.item);
        true
    }

    fn release(&mut self, first: Frame, count: u32) {
        for frame in (first.0..first.0 + count).map(Frame) {
            // It may never have been filled, if the read of its page's pack failed.
            self.frames.remove(&frame);
        }
    }

    fn submit(&mut self, io: Io<'_>) {
        assert!((1..=MAX_BATCH_PAGES).contains(&io.frames.len()));
        let slots = |first: u32, frames: &[Frame]| first as usize..first as usize + frames.len();
        let new = slots(io.first_slot, io.frames);
        let spec = self.specs[io.device];
        assert!(new.end as u64 <= spec.capacity_pages, "beyond the device");
        for other in self.requests.values() {
            let old = slots(other.first_slot, &other.frames);
            let overlap = other.device == io.device && old.start < new.end && new.start < old.end;
            let both_write =
                (io.direction, other.direction) == (Direction::Write, Direction::Write);
            assert!(!(overlap && both_write), "two writes overlap");
        }
        if io.direction == Direction::Read {
            self.frames
                .extend(io.frames.iter().map(|&frame| (frame, u64::MAX)));
        }
        let request = Request {
            device: io.device,
            direction: io.direction,
            first_slot: io.first_slot,
            frames: io.frames.to_vec(),
            urgent: io.urgent,
        };
        self.requests.insert(io.id, request);
        let transfer = spec.speed.read_per_page * new.len() as u64;
        self.schedule(spec.speed.latency + transfer, Due::Io(io.id));
    }

    fn trim(&mut self, device: usize, first_slot: u32, count: u32) {
        let slots = first_slot..first_slot + count;
        self.slots
            .retain(|(other, slot), _| *other != device || !slots.contains(slot));
    }

    fn served(&mut self, _: ProcessId, _: Nanos) {}

    fn stop(&mut self, process: ProcessId, failure: Failure) {
        let earlier = self.space(process).failure.replace(failure);
        assert_eq!(earlier, None, "stopped twice");
    }

    fn warn(&mut self, warning: Warning) {
        assert!(!self.warnings.contains(&warning), "warned twice");
        self.warnings.push(warning);
    }
}
