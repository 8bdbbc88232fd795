//! `two-queue`: first in, first out, but for pages that have proved hot and for [loops].
//!
//! ```text
//! mapped ─▶ young ─▶ old ─▶ taken ─▶ inactive ─▶ evicted
//!                    ▲ │ second chances   │
//!                    └─┴──── minor fault ─┘
//! ```

mod loops;

use super::replacement::{Arrival, Demand, Lists, Replacement};
use crate::ids::{PageId, ProcessId};
use crate::memory::{History, Page, State, Store};
use crate::process_map::ProcessMap;
use loops::{LoopWatch, PROBE_PAGES};

/// So many hot pages in a leaf vouch for the rest of it.
const HOT_NEIGHBOURS: usize = 3;
/// The young list is at least this fraction of the mapped pages.
const YOUNG_FRACTION: usize = 16;
const HOTTEST: u8 = 4;

/// A page's note. Each minor fault in a row doubles its second chances, the times that it may go
/// round the old list, so that a hot page is not sampled again and again.
#[derive(Clone, Copy)]
struct Note {
    heat: u8,
    chances: u8,
    /// It was taken from the young list, to keep part of a loop.
    left_early: bool,
}

impl Note {
    #[inline]
    fn of(page: &Page) -> Self {
        let bits = page.replacement_note.get();
        Self {
            chances: bits & 0xf,
            heat: bits >> 4 & 7,
            left_early: bits >> 7 == 1,
        }
    }

    #[inline]
    fn change(page: &Page, change: impl FnOnce(&mut Self)) {
        let mut note = Self::of(page);
        change(&mut note);
        let bits = note.chances | note.heat << 4 | u8::from(note.left_early) << 7;
        page.replacement_note.set(bits);
    }

    fn warm(&mut self) {
        self.heat = (self.heat + 1).min(HOTTEST);
        self.chances = (1 << self.heat) - 1;
    }

    fn cool(&mut self) {
        (self.heat, self.chances) = (self.heat / 2, 0);
    }
}

#[derive(Default)]
pub(super) struct TwoQueue {
    loops: ProcessMap<LoopWatch>,
}

/// Pages that streams have mapped ahead must stay young until they are used.
fn fewest_young(active: usize, demand: Demand) -> usize {
    (active / YOUNG_FRACTION).max(demand.mapped_ahead.min(active / 3)) + demand.pages
}

/// Chooses up to `count` pages from the front of the old list, and returns the first. Hot ones go
/// round again instead.
fn choose_old(lists: &mut Lists<'_>, count: usize) -> Option<PageId> {
    let mut first = None;
    while lists.chosen() < count
        && let Some(id) = lists.oldest(State::Old)
    {
        let page = &lists.store()[id];
        let is_hot = Note::of(page).chances > 0;
        if is_hot {
            Note::change(page, |note| note.chances -= 1);
            lists.rotate(id);
        } else {
            Note::change(page, |note| note.left_early = false);
            lists.choose(id);
            first.get_or_insert(id);
        }
    }
    first
}

impl Replacement for TwoQueue {
    fn attach(&mut self, process: ProcessId) {
        self.loops.insert(process, LoopWatch::default());
    }

    fn on_mapped(&mut self, page: &Page, arrival: Arrival) -> State {
        let never_left =
            matches!(page.state(), State::Inactive | State::Writing) && !page.was(History::RESCUED);
        Note::change(page, |note| {
            note.left_early = false;
            match (never_left, arrival) {
                (true, Arrival::Alone) | (_, Arrival::Again) => note.warm(),
                (true, _) => {}
                (false, _) => note.cool(),
            }
        });
        match never_left || matches!(arrival, Arrival::Again | Arrival::Asked) {
            true => State::Old,
            false => State::Young,
        }
    }

    fn age(&mut self, lists: &mut Lists<'_>, demand: Demand) {
        let census = lists.space().census();
        let (active, young) = (census.active(), census[State::Young]);
        let fewest = fewest_young(active, demand);
        // The young list swings as mapping and taking overtake each other. Without this slack a
        // loop would be cut into shreds, some kept and some evicted.
        let slack = (active / YOUNG_FRACTION).max(4 * demand.pages);
        if young > fewest + 2 * slack {
            for _ in fewest + slack..young {
                if let Some(id) = lists.oldest(State::Young) {
                    lists.rotate(id);
                }
            }
        }
    }

    fn choose(&mut self, lists: &mut Lists<'_>, demand: Demand) {
        let (loops, space) = (&mut self.loops[lists.process()], lists.space());
        let (active, young) = (space.census().active(), space.census()[State::Young]);
        loops.review(lists.store().pages(), space.evictions(), active);
        let early = loops.evicts_early() && young >= fewest_young(active, demand);
        if !early {
            choose_old(lists, demand.pages);
        } else if loops.wants_probe(active)
            && let Some(first) = choose_old(lists, PROBE_PAGES.min(demand.pages))
        {
            loops.probe(first, lists.store()[first].accessed());
        }
        while lists.chosen() < demand.pages
            && let Some(id) = lists.oldest(State::Young)
        {
            Note::change(&lists.store()[id], |note| note.left_early = early);
            lists.choose(id);
        }
    }

    fn on_refault(&mut self, process: ProcessId, page: &Page, distance: usize) {
        if Note::of(page).left_early {
            self.loops[process].early_page_returned(distance);
        }
    }

    fn on_streamed(&mut self, process: ProcessId, pages: usize) {
        self.loops[process].streamed(pages);
    }

    fn on_overruled(&mut self, page: &Page) {
        Note::change(page, |note| note.left_early = false);
    }

    fn is_in_hot_spot(&self, store: &Store, id: PageId, window: usize) -> bool {
        let has_just_proved_hot = |page: &&Page| {
            page.state() == State::Old
                && Note::of(page).chances > 0
                && (store.clock().since(page.accessed()) as usize) < window
        };
        let leaf = store.pages().leaf_of(id).map(|id| &store[id]);
        leaf.filter(has_just_proved_hot).count() >= HOT_NEIGHBOURS
    }
}
