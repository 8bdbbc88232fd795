//! `mining`: pages live on the disk, and the SSD caches those that save the most seeking. After Lee,
//! Won and Hong, "Mining-based File Caching in a Hybrid Storage System".
//!
//! ```text
//! log of reads ─▶ sequences of 100 ─▶ closed frequent patterns ─▶ by support, then by seeking
//!                                                              ─▶ members by frequency / size
//! ```
//! **As swap.** A *file* is what was read from the devices of 16 neighbouring pages, and its size is
//! how many of them were. Its place is its slot on the disk. The paper mines one launch of a program,
//! once. Here the latest reads are mined again and again. If the patterns leave room on the SSD, the
//! other files get it, by frequency over size. A chosen page moves when it next leaves memory, or
//! when the disk has time. One that is chosen no more stays until its slot is needed.
//!
//! **Bounds.** The log and the patterns have fixed limits, so mining takes under 10 MiB. It runs in
//! [slices](pace) of a few microseconds, and only while the pool has nothing to do for a fault.

mod miner;
mod pace;
mod select;
#[cfg(test)]
mod tests;

use std::collections::{HashMap, VecDeque};
use std::sync::Arc;

use super::interface::{Locality, Mobility, Placement, Situation};
use super::tiers::{Goal, Source, Stay, Sweep, Tiers, Victim, Visitor, demote};
use super::tuning::Selection;
use crate::device::Tier;
use crate::ids::PageId;
use crate::{Nanos, SECOND, narrow};
use miner::{Database, Limits};
use pace::{Job, Pace};
use select::{Choice, File};

const FILE_PAGES: usize = 16;
/// The paper's window.
const SEQUENCE_READS: usize = 100;
const LOG_SEQUENCES: usize = 640;
/// The log is first mined at this length, then whenever it has grown by half.
const FIRST_SEQUENCES: usize = 8;
const LIMITS: Limits = Limits {
    min_support: 2,
    max_gap: 2,
    max_patterns: 1 << 15,
};
/// The disk has time once no fault has read from it for this long.
const IDLE: Nanos = SECOND / 50;
/// A busy disk moves one file for this many that faults read.
const READS_PER_MOVE: usize = 16;
/// Chosen files that one plan looks at.
const FILES_PER_PLAN: usize = 32;

/// Some of the pages of one file.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Part {
    file: u32,
    pages: u16,
}

impl Part {
    fn of(id: PageId) -> Self {
        Self {
            file: narrow(id.index() / FILE_PAGES),
            pages: 1 << (id.index() % FILE_PAGES),
        }
    }

    fn ids(self) -> impl Iterator<Item = PageId> {
        let own = (0..FILE_PAGES).filter(move |page| self.pages >> page & 1 == 1);
        own.map(move |page| PageId::at(self.file as usize * FILE_PAGES + page))
    }
}

#[derive(Clone, Copy)]
struct Read {
    part: Part,
    slot: u32,
}

#[derive(Default)]
struct Chosen {
    /// The best first.
    parts: Vec<Part>,
    pages: HashMap<u32, u16>,
}

impl Chosen {
    fn contains(&self, id: PageId) -> bool {
        let part = Part::of(id);
        self.pages
            .get(&part.file)
            .is_some_and(|pages| pages & part.pages != 0)
    }
}

async fn choose(log: Vec<Arc<[Read]>>, selection: Selection, room: u64) -> Chosen {
    let pace = &mut Pace::default();
    let mut items = HashMap::with_capacity(log.len() * SEQUENCE_READS);
    let (mut database, mut files, mut parts) = (Database::default(), Vec::new(), Vec::new());
    for (sequence, reads) in (0..).zip(&log) {
        for read in reads.iter() {
            pace.step().await;
            let item = *items.entry(read.part.file).or_insert(narrow(files.len()));
            if item as usize == files.len() {
                parts.push(read.part);
                files.push(File {
                    start: 0,
                    size: 0,
                    frequency: 0,
                });
            }
            let (file, part) = (&mut files[item as usize], &mut parts[item as usize]);
            part.pages |= read.part.pages;
            *file = File {
                start: read.slot,
                size: part.pages.count_ones(),
                frequency: file.frequency + 1,
            };
            database.push(sequence, item);
        }
    }
    drop(items);
    let mut choice = Choice::new(&files, room);
    select(&mut choice, &files, selection, &database, pace).await;

    let mut chosen = Chosen {
        parts: Vec::with_capacity(choice.chosen.len()),
        pages: HashMap::with_capacity(choice.chosen.len()),
    };
    for item in choice.chosen {
        pace.step().await;
        let part = parts[item as usize];
        chosen.parts.push(part);
        chosen.pages.insert(part.file, part.pages);
    }
    chosen
}

async fn select(
    choice: &mut Choice<'_>,
    files: &[File],
    selection: Selection,
    database: &Database,
    pace: &mut Pace,
) {
    let score: fn(File) -> u64 = match selection {
        Selection::MinDist => return choice.by_distance(pace).await,
        Selection::Frequency => |file| file.frequency.into(),
        Selection::Size => |file| file.size.into(),
        Selection::FrequencySize => |file| u64::from(file.frequency) * u64::from(file.size),
        Selection::Informed => {
            let frequent = database.frequent(LIMITS, pace).await;
            let closed = miner::closed(&frequent, pace).await;
            let seeking = |items: &[u32]| select::seeking(files, items);
            choice.by_patterns(&closed, seeking, pace).await;
            File::density
        }
    };
    choice.by_score(score, pace).await;
}

#[derive(Default)]
pub(crate) struct Mining {
    selection: Selection,
    log: VecDeque<Arc<[Read]>>,
    latest: Vec<Read>,
    /// Sequences since the log was last mined.
    unmined: usize,
    job: Option<Job<'static, Chosen>>,
    chosen: Chosen,
    /// How many of the chosen files have had their turn to move.
    moved: usize,
    disk_reads: usize,
    last_disk_read: Nanos,
    sweep: Sweep,
}

impl Mining {
    pub fn new(selection: Selection) -> Self {
        Self {
            selection,
            ..Self::default()
        }
    }

    fn end_sequence(&mut self) {
        if self.log.len() == LOG_SEQUENCES {
            self.log.pop_front();
        }
        self.log.push_back(self.latest.drain(..).collect());
        self.unmined += 1;
    }

    /// Plans moves for the next chosen files, and returns when it could plan more.
    fn promote(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        let idle_at = self.last_disk_read + IDLE;
        for part in self.chosen.parts[self.moved..].iter().take(FILES_PER_PLAN) {
            if tiers.now < idle_at && self.disk_reads < READS_PER_MOVE {
                return Some(idle_at);
            }
            let on_disk = part.ids().filter(|&id| tiers.tier(id) == Some(Tier::Disk));
            let before = moves.len();
            moves.extend(on_disk.map(|id| (id, Goal::Move(Tier::Ssd))));
            if before > 0 && moves.len() > tiers.reserve() {
                moves.truncate(before);
                break;
            }
            self.moved += 1;
            if moves.len() > before {
                self.disk_reads = 0;
            }
        }
        (self.moved < self.chosen.parts.len()).then_some(tiers.now)
    }
}

impl Placement for Mining {
    fn mobility(&self) -> Mobility {
        Mobility::Homes
    }

    fn visit(&mut self, visitor: Visitor, tiers: &Tiers<'_>) -> Stay {
        let Source::Device(tier) = visitor.source else {
            return Stay::Ordinary;
        };
        let part = Part::of(visitor.id);
        if let Some(last) = self
            .latest
            .last_mut()
            .filter(|last| last.part.file == part.file)
        {
            last.part.pages |= part.pages;
            return Stay::Ordinary;
        }
        if self.latest.len() == SEQUENCE_READS {
            self.end_sequence();
        }
        let home = tiers.swap.homes().get(&visitor.id);
        let slot = home.unwrap_or(&tiers.pages[visitor.id].slot()).index();
        self.latest.push(Read { part, slot });
        if tier == Tier::Disk {
            (self.disk_reads, self.last_disk_read) = (self.disk_reads + 1, tiers.now);
        }
        Stay::Ordinary
    }

    fn place(&mut self, sequence: &mut [Victim], situation: &Situation<'_>) -> Locality {
        let choose = |victim: &Victim| self.chosen.contains(victim.id).then_some(Tier::Ssd);
        situation.tiers.place(sequence, choose);
        Locality::Weak
    }

    fn plan(&mut self, tiers: &Tiers<'_>, moves: &mut Vec<(PageId, Goal)>) -> Option<Nanos> {
        if !tiers.ssd_is_short() {
            return self.promote(tiers, moves);
        }
        let unchosen = |id| (!self.chosen.contains(id)).then(|| std::cmp::Reverse(tiers.age(id)));
        moves.extend(demote(self.sweep.cheapest(tiers, 4, unchosen)));
        None
    }

    fn work_in_background(&mut self, tiers: &Tiers<'_>) -> bool {
        if self.job.is_none() && self.unmined >= FIRST_SEQUENCES.max(self.log.len() / 3) {
            let room = tiers.ssd_capacity().saturating_sub(2 * tiers.reserve());
            let log = self.log.iter().cloned().collect();
            self.job = Some(Job::new(choose(log, self.selection, room as u64)));
            self.unmined = 0;
        }
        let Some(job) = &mut self.job else {
            return false;
        };
        if let Some(chosen) = job.resume() {
            (self.chosen, self.moved, self.job) = (chosen, 0, None);
        }
        true
    }
}
