//! Figure 1 of the paper: a chunk with six pages on the disk, of which three are in memory and two
//! of those have changed.

use std::collections::BTreeMap;

use super::*;
use crate::device::{DeviceSpec, Direction};
use crate::host::{Content, Failure, Io, Mapped, Taken, Warning};
use crate::ids::{Digest, Frame, IoId, PageNumber};
use crate::model::Profile;
use crate::paging::{evict::victim, write::Writer};
use crate::policy::{PolicyKind, Tuning};
use crate::{Config, PAGE_SIZE, Pool};

const PROCESS: ProcessId = ProcessId(0);
/// Far apart, so that no page is mapped along with another.
const CHUNK: [u64; 6] = [100, 300, 700, 1500, 3100, 6300];

/// One process and two devices, which answer when they are told to. A page is one word.
#[derive(Default)]
struct Bench {
    mapped: BTreeMap<u64, u64>,
    frames: BTreeMap<Frame, u64>,
    slots: BTreeMap<(usize, u32), u64>,
    requests: Vec<IoId>,
    taken: Vec<u64>,
}

impl Host for Bench {
    fn now(&self) -> Nanos {
        0
    }

    fn map(&mut self, _: ProcessId, first: PageNumber, frames: &[Frame]) -> Mapped {
        let words = frames.iter().map(|frame| self.frames[frame]);
        self.mapped.extend((first.0..).zip(words));
        Mapped {
            pages: frames.len(),
            obstacle: None,
        }
    }

    fn map_zeros(&mut self, _: ProcessId, first: PageNumber, pages: usize) -> Mapped {
        self.mapped.extend((first.0..).zip(vec![0; pages]));
        let obstacle = None;
        Mapped { pages, obstacle }
    }

    fn take(&mut self, _: ProcessId, pages: &[PageNumber]) {
        let words = pages.iter().filter_map(|page| self.mapped.remove(&page.0));
        self.taken = words.collect();
    }

    fn collect(&mut self, _: ProcessId, frames: &[Frame]) -> bool {
        self.frames
            .extend(frames.iter().copied().zip(self.taken.drain(..)));
        true
    }

    fn inspect(&mut self, frame: Frame) -> Content {
        Content::Data(Digest(u128::from(self.frames[&frame]).to_be_bytes()))
    }

    fn submit(&mut self, io: Io<'_>) {
        for (slot, &frame) in (io.first_slot..).zip(io.frames) {
            match io.direction {
                Direction::Read => self.frames.insert(frame, self.slots[&(io.device, slot)]),
                Direction::Write => self.slots.insert((io.device, slot), self.frames[&frame]),
            };
        }
        self.requests.push(io.id);
    }

    fn stop(&mut self, _: ProcessId, failure: Failure) {
        panic!("{failure:?}");
    }

    fn wake(&mut self, _: ProcessId, _: PageNumber) {}
    fn fill(&mut self, _: Frame, _: u64) {}
    fn release(&mut self, _: Frame, _: u32) {}
    fn trim(&mut self, _: usize, _: u32, _: u32) {}
    fn served(&mut self, _: ProcessId, _: Nanos) {}
    fn warn(&mut self, _: Warning) {}
}

struct Figure {
    pool: Pool,
    host: Bench,
}

impl Figure {
    fn new(migration: MigrationKind) -> Self {
        let device = |tier| DeviceSpec {
            tier,
            capacity_pages: 4096,
            speed: Profile::Paper.speed(tier),
        };
        let mut pool = Pool::new(Config {
            policy: PolicyKind::HotZone,
            readahead_pages: 0,
            tuning: Tuning {
                migration,
                ..Tuning::default()
            },
            ..Config::new(1024, vec![device(Tier::Ssd), device(Tier::Disk)])
        });
        pool.attach(0);
        let host = Bench::default();
        let mut figure = Self { pool, host };
        CHUNK.iter().for_each(|&page| *figure.touch(page) = page);
        figure.evict_all(Tier::Disk);
        figure.touch(CHUNK[0]);
        *figure.touch(CHUNK[2]) += 1;
        *figure.touch(CHUNK[4]) += 1;
        figure
    }

    fn settle(&mut self) {
        for _ in 0..10 {
            for id in std::mem::take(&mut self.host.requests) {
                self.pool.completed(&mut self.host, id, true);
            }
            if !self.host.taken.is_empty() {
                let outcomes = vec![Taken::Moved; self.host.taken.len()];
                self.pool.taken(&mut self.host, PROCESS, &outcomes);
            }
            self.pool.advance(&mut self.host);
            self.pool.check_invariants();
        }
    }

    fn touch(&mut self, page: u64) -> &mut u64 {
        if !self.host.mapped.contains_key(&page) {
            self.pool.fault(0, PROCESS, PageNumber(page));
            self.settle();
        }
        self.host.mapped.get_mut(&page).unwrap()
    }

    fn ids(&mut self) -> [PageId; 6] {
        CHUNK.map(|page| {
            self.pool
                .insides()
                .0
                .store
                .find_or_add(PROCESS, PageNumber(page))
        })
    }

    fn take_all(&mut self) -> Vec<PageId> {
        let mut pages = self.ids().to_vec();
        let (parts, reclaimer, _) = self.pool.insides();
        pages.retain(|&id| parts.store[id].state().is_mapped());
        reclaimer.ask_for(parts, &mut self.host, PROCESS, pages.clone());
        self.settle();
        pages
    }

    /// Changed pages go to `tier`.
    fn evict_all(&mut self, tier: Tier) {
        for id in self.take_all() {
            let parts = self.pool.insides().0;
            let mut victim = victim(parts, id);
            victim.target = victim.target.and(Some(tier));
            match victim.target {
                Some(_) => Writer::default().write(parts, &mut self.host, &mut [victim]),
                None => parts.store.set_state(id, State::Out),
            }
        }
        self.settle();
    }

    fn plan(&mut self) {
        let moves = self.ids().map(|id| (id, Goal::Move(Tier::Ssd)));
        let (parts, _, migration) = self.pool.insides();
        migration.accept(parts, moves.into());
    }

    /// The pages that `step` reads from the disk, and writes to the SSD.
    fn traffic(&mut self, step: impl FnOnce(&mut Self)) -> [u64; 2] {
        let before = self.pool.stats(0).counters;
        step(self);
        self.settle();
        let after = self.pool.stats(0).counters;
        [
            after.disk.bytes_read - before.disk.bytes_read,
            after.ssd.bytes_written - before.ssd.bytes_written,
        ]
        .map(|bytes| bytes / PAGE_SIZE as u64)
    }
}

#[test]
fn figure_1_saves_three_reads_and_two_later_writes() {
    for (kind, moving, later) in [
        (MigrationKind::Unaware, [6, 6], [0, 2]),
        (MigrationKind::Aware, [3, 6], [0, 0]),
    ] {
        let mut figure = Figure::new(kind);
        assert_eq!(figure.traffic(Figure::plan), moving, "{kind:?}");
        assert_eq!(figure.host.mapped.len(), 3, "the pages stay in memory");
        assert_eq!(
            figure.traffic(|own| own.evict_all(Tier::Ssd)),
            later,
            "{kind:?}"
        );
        let space = figure.pool.insides().0.store.space(PROCESS);
        assert_eq!(
            [Tier::Ssd, Tier::Disk].map(|tier| space.out_on(tier)),
            [6, 0]
        );
        let words = CHUNK.map(|page| *figure.touch(page));
        assert_eq!(words, [100, 300, 701, 1500, 3101, 6300]);
    }
}

#[test]
fn figure_1_has_the_papers_states() {
    use Liveness::{Dead, Duplicate, Live, Obsolete};
    let mut figure = Figure::new(MigrationKind::Aware);
    figure.plan();
    let planned = std::mem::take(&mut figure.pool.insides().2.planned);
    figure.take_all();
    let states = |pool: &mut Pool| {
        let (parts, _, migration) = pool.insides();
        planned
            .iter()
            .map(|own| migration.liveness(&parts.store, own))
            .collect::<Vec<_>>()
    };
    assert_eq!(
        states(&mut figure.pool),
        [Duplicate, Live, Obsolete, Live, Obsolete, Live]
    );
    figure.touch(CHUNK[2]);
    figure.evict_all(Tier::Ssd);
    figure
        .pool
        .discard(PROCESS, PageNumber(0)..PageNumber(CHUNK[1]));
    assert_eq!(
        states(&mut figure.pool),
        [Dead, Live, Dead, Live, Obsolete, Live]
    );
}

#[test]
fn a_page_that_changes_after_its_move_is_written_again() {
    let mut figure = Figure::new(MigrationKind::Aware);
    figure.traffic(Figure::plan);
    *figure.touch(CHUNK[2]) += 1;
    assert_eq!(figure.traffic(|own| own.evict_all(Tier::Ssd)), [0, 1]);
    assert_eq!(*figure.touch(CHUNK[2]), 702);
}
