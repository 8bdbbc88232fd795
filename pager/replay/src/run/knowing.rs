//! `knowing`: the placement that knows the future, and saves most SSD writes within the allowance.
//!
//! The trace says when each page will be touched next. So each page's cost on the disk is known as
//! it leaves: nothing if it is never read, and otherwise its transfer and its part of a seek, for
//! each time that it is. `hybrid` is given that in place of its forecast.
//!
//! How much of the cost a program will feel depends on the whole run. So the trace is replayed with
//! several limits on a page's cost and on the total, and once with the forecast. Of the runs that
//! are within the allowance of the SSD alone, the one that writes least to the SSD is the result.
//! That is a search and no proof: a better placement may exist.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use hybridswap_core::ids::Digest;
use hybridswap_core::policy::{Fate, Foresight, PolicyKind, Tuning};

use super::machine::reference_of;
use super::paged::Paged;
use super::{Outcome, RunError};
use crate::table::{Table, grown};
use crate::{Access, Event, Setup};

/// The fewest pages that have to share each seek.
const STRETCHES: [u32; 2] = [256, 32];
/// What `hybrid` may believe that it spends, in multiples of the allowance.
const LEEWAYS: [u32; 5] = [1, 2, 4, 8, 32];
/// Pages come back together if no more than this many of their process's touches lie between.
const LONGEST_PAUSE: u32 = 64;
/// The groups of so many earlier pages may go on in the next sequence.
const OPEN_GROUPS: usize = 16;
const MOST_READS: u32 = 16;

/// One touch. They are numbered from 1.
#[derive(Clone, Copy, Default)]
struct Touch {
    /// The next of the same page, or 0.
    next: u32,
    space: u16,
    /// Its number among those of its process.
    turn: u32,
    changes: bool,
}

fn link_touches(events: &[Event]) -> Vec<Touch> {
    let mut touches = vec![Touch::default()];
    let mut spaces: Vec<(Table<u32>, u32)> = Vec::new();
    for event in events {
        match *event {
            Event::Touch {
                space,
                page,
                access,
                ..
            } => {
                let (pages, turns) = grown(&mut spaces, space);
                let number = u32::try_from(touches.len()).expect("the touches fit in memory");
                let last = std::mem::replace(pages.entry(page), number);
                touches[last as usize].next = number;
                *turns += 1;
                touches.push(Touch {
                    next: 0,
                    space: u16::try_from(space).unwrap_or(u16::MAX),
                    turn: *turns,
                    changes: access != Access::Read,
                });
            }
            Event::Taken { .. } => {}
            Event::Discard { space, ref pages } => drop(grown(&mut spaces, space).0.cut(pages)),
            Event::Remap {
                space,
                ref from,
                to,
            } => drop(grown(&mut spaces, space).0.shift(from, to)),
            // A child's reads of what it inherits are not foreseen.
            Event::Fork { child: space, .. } | Event::End { space, .. } => {
                grown(&mut spaces, space).0 = Table::default();
            }
        }
    }
    touches
}

/// Pages that will be touched one soon after the other.
#[derive(Clone, Copy)]
struct Group {
    space: u16,
    first_turn: u32,
    last_turn: u32,
    pages: u32,
}

impl Group {
    fn absorb(&mut self, other: Self) -> bool {
        let is_near = self.space == other.space
            && other.first_turn <= self.last_turn.saturating_add(LONGEST_PAUSE)
            && self.first_turn <= other.last_turn.saturating_add(LONGEST_PAUSE);
        if is_near {
            self.first_turn = self.first_turn.min(other.first_turn);
            self.last_turn = self.last_turn.max(other.last_turn);
            self.pages += other.pages;
        }
        is_near
    }
}

struct Seer {
    touches: Arc<[Touch]>,
    /// How many of them have been made.
    present: Arc<AtomicUsize>,
    memory_pages: usize,
    shortest_stretch: u32,
    open: VecDeque<Group>,
}

impl Seer {
    /// The next touch of the page, and how often it will be read before it changes.
    fn next_use(&self, page: Digest) -> Option<(Touch, u32)> {
        let follow = |&number: &usize| Some(self.touches[number].next as usize).filter(|&n| n > 0);
        let present = self.present.load(Ordering::Relaxed);
        let mut all = std::iter::successors(follow(&reference_of(page)), follow);
        let first = all.find(|&number| number >= present)?;
        let (mut last, mut reads) = (first, 1);
        for number in all {
            if self.touches[last].changes || reads == MOST_READS {
                break;
            }
            reads += u32::from(number - last > self.memory_pages);
            last = number;
        }
        Some((self.touches[first], reads))
    }
}

impl Foresight for Seer {
    fn foresee(&mut self, pages: &[Digest]) -> Vec<Fate> {
        let uses = pages.iter().map(|&page| self.next_use(page)).zip(0..);
        let mut uses: Vec<_> = uses.filter_map(|(own, at)| Some((own?, at))).collect();
        uses.sort_unstable_by_key(|((touch, _), _)| (touch.space, touch.turn));
        let mut fates = vec![Fate::Unread; pages.len()];
        let is_near = |a: Touch, b: Touch| a.space == b.space && b.turn - a.turn <= LONGEST_PAUSE;
        for members in uses.chunk_by(|a, b| is_near(a.0.0, b.0.0)) {
            let (first, last) = (members[0].0.0, members[members.len() - 1].0.0);
            let mut group = Group {
                space: first.space,
                first_turn: first.turn,
                last_turn: last.turn,
                pages: u32::try_from(members.len()).unwrap_or(u32::MAX),
            };
            self.open.retain(|&earlier| !group.absorb(earlier));
            self.open.truncate(OPEN_GROUPS - 1);
            self.open.push_front(group);
            for &((_, times), at) in members {
                fates[at] = match group.pages / times >= self.shortest_stretch {
                    true => Fate::Read {
                        times,
                        together: group.pages,
                    },
                    false => Fate::Barred,
                };
            }
        }
        fates
    }
}

pub(super) struct Knowing {
    setup: Setup,
    events: Vec<Event>,
}

impl Knowing {
    pub fn new(setup: &Setup) -> Self {
        Self {
            setup: setup.clone(),
            events: Vec::new(),
        }
    }

    pub fn feed(&mut self, events: &[Event]) {
        self.events.extend_from_slice(events);
    }

    pub fn finish(self) -> Result<Outcome, RunError> {
        let touches: Arc<[Touch]> = link_touches(&self.events).into();
        let with_allowance = |thousandths| Setup {
            tuning: Tuning {
                disk_allowance: Some(thousandths),
                ..self.setup.tuning
            },
            bound_thousandths: None,
            ..self.setup.clone()
        };
        let allowance = self.setup.tuning.disk_allowance_thousandths();
        let mut best = self.replay(&with_allowance(0), None)?;
        let longest = best.stats.elapsed_seconds * (1.0 + f64::from(allowance) / 1000.0);
        let mut consider = |run: Outcome| {
            let written = |run: &Outcome| run.stats.counters.ssd.bytes_written;
            if run.stats.elapsed_seconds <= longest && written(&run) < written(&best) {
                best = run;
            }
        };
        consider(self.replay(&with_allowance(allowance), None)?);
        let limits = STRETCHES
            .iter()
            .flat_map(|&own| LEEWAYS.map(|more| (own, more)));
        for (shortest_stretch, leeway) in limits.chain([(u32::MAX, LEEWAYS[4])]) {
            let seer = Seer {
                touches: Arc::clone(&touches),
                present: Arc::default(),
                memory_pages: self.setup.memory_pages(),
                shortest_stretch,
                open: VecDeque::new(),
            };
            consider(self.replay(
                &with_allowance(allowance.saturating_mul(leeway)),
                Some(seer),
            )?);
        }
        Ok(best)
    }

    fn replay(&self, setup: &Setup, seer: Option<Seer>) -> Result<Outcome, RunError> {
        let mut paged = Paged::new(setup, PolicyKind::Hybrid);
        let present = seer.as_ref().map(|own| Arc::clone(&own.present));
        if let Some(seer) = seer {
            paged.foresee(Box::new(seer));
        }
        let mut touches = 0;
        for event in &self.events {
            paged.feed(event)?;
            touches += usize::from(matches!(event, Event::Touch { .. }));
            if let Some(present) = &present {
                present.store(touches + 1, Ordering::Relaxed);
            }
        }
        paged.finish()
    }
}
