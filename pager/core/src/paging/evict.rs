//! Cuts sequences from the old end of the inactive list, compresses what it can of them, and has
//! the rest placed and written.

use super::packing::{Packing, compact, cut_packs, size_packs};
use super::parts::Parts;
use super::place::place;
use super::write::{Obstruction, Writer, join_write};
use crate::bytes;
use crate::device::{Direction, Tier};
use crate::hints::Pattern;
use crate::host::Host;
use crate::ids::{PageId, ProcessId};
use crate::memory::{History, State};
use crate::placement::Victim;

#[derive(Default)]
pub(crate) struct Evictor {
    writer: Writer,
    /// The number of the process that gave the last sequence.
    last: u32,
    packing: Packing,
}

/// What a round of eviction has found.
pub(crate) struct Evicted {
    pub is_swap_full: bool,
    /// The limit on packs may have moved.
    pub resizes_packs: bool,
}

impl Evictor {
    pub fn attach(&mut self, process: ProcessId) {
        self.packing.attach(process);
    }

    pub fn write_sizes(&self) -> &[u64] {
        self.writer.sizes()
    }

    /// Evicts a sequence of packs and one of pages, as far as there are too many of each.
    pub fn evict(&mut self, parts: &mut Parts, host: &mut impl Host) -> Evicted {
        let before = parts.store.census()[State::Inactive];
        // A squeezed pool frees one batch at a time, inactive pages first.
        let is_squeezed = parts.budget.is_squeezed()
            && parts.store.frames().idle() == 0
            && parts
                .io
                .requests()
                .all(|own| own.direction == Direction::Read);
        let packs = match parts.write_limit.bytes_per_second() {
            Some(_) => parts.budget.packs(),
            None => parts.budget.packs_to_keep(&parts.store),
        };
        let (inactive, packs) = match before {
            _ if !is_squeezed => (parts.budget.inactive(), packs),
            0 => (0, 0),
            _ => (0, packs),
        };
        let evicted =
            self.evict_packs(parts, host, packs) | self.evict_sequence(parts, host, inactive);
        let obstruction = self.writer.take_obstruction();
        if evicted && obstruction.is_none() {
            parts.round.call_again();
        }
        let left = before.saturating_sub(parts.store.census()[State::Inactive]);
        if left > 0 && parts.budget.packs() > 0 {
            self.packing.announce_next(parts, host);
        }
        compact(parts, host, left);
        let resizes_packs = left > 0 && size_packs(parts, left);
        if obstruction.is_some() {
            parts.sizing.make_way(parts.budget.total());
        }
        Evicted {
            is_swap_full: obstruction == Some(Obstruction::SwapFull),
            resizes_packs: resizes_packs || obstruction.is_some(),
        }
    }

    fn evict_sequence(&mut self, parts: &mut Parts, host: &mut impl Host, kept: usize) -> bool {
        let (store, budget) = (&parts.store, &parts.budget);
        let packs_overflow = store.packs().waiting() > budget.packs() + budget.batch();
        if store.census()[State::Inactive] <= kept || packs_overflow {
            return false;
        }
        let (process, mut sequence) = self.cut_sequence(parts);
        sequence.retain(|victim| {
            let may_merge = victim.copy.is_none() && parts.store[victim.id].may_have_twins();
            !(may_merge && merge_with_twin(parts, victim.id))
        });
        if parts.budget.packs() > 0 {
            self.packing.pack(parts, host, process, &mut sequence);
        }
        if self.place(parts, host, &mut sequence) {
            self.writer.write(parts, host, &mut sequence);
            drop_unchanged(parts, process, &sequence);
        }
        true
    }

    fn evict_packs(&mut self, parts: &mut Parts, host: &mut impl Host, kept: usize) -> bool {
        if parts.store.packs().waiting() <= kept {
            return false;
        }
        let packs = cut_packs(parts, host, kept).into_iter();
        let mut sequence: Vec<_> = packs.map(|id| victim(parts, id)).collect();
        let order: Vec<_> = sequence.iter().map(|victim| victim.id).collect();
        if self.place(parts, host, &mut sequence) {
            // A chain stays in its order, and on one device.
            sequence.sort_by_key(|victim| order.iter().position(|&id| id == victim.id));
            for index in 1..sequence.len() {
                let [last, own] =
                    [index - 1, index].map(|at| parts.store[sequence[at].id].held_frame());
                if parts.store.packs().next(last) == Some(own) {
                    sequence[index].target = sequence[index - 1].target;
                }
            }
            self.writer.write(parts, host, &mut sequence);
        }
        true
    }

    /// One process's pages among the oldest inactive ones. Processes take turns.
    fn cut_sequence(&mut self, parts: &Parts) -> (ProcessId, Vec<Victim>) {
        let (store, batch) = (&parts.store, parts.budget.batch());
        let with_inactive = store
            .spaces()
            .filter(|(_, own)| own.census()[State::Inactive] > 0);
        let candidates = parts.placer.candidates(with_inactive.count());
        let oldest = || store.inactive().take(candidates.unwrap_or(2 * batch));
        let mut owners = oldest().map(|id| store.pages().process(id));
        let process = match candidates {
            Some(_) => owners.min_by_key(|owner| owner.0.wrapping_sub(self.last + 1)),
            // Takes come in turns already, and each is one stretch of the list.
            None => owners.next(),
        };
        let process = process.expect("the inactive list is not empty");
        self.last = process.0;
        let own = oldest().filter(|&id| store.pages().process(id) == process);
        let own = own.take(candidates.unwrap_or(batch));
        (process, own.map(|id| victim(parts, id)).collect())
    }

    /// Says whether the sequence can be written now.
    fn place(&mut self, parts: &mut Parts, host: &impl Host, sequence: &mut [Victim]) -> bool {
        if sequence.is_empty() || self.writer.must_wait(parts, sequence) {
            return false;
        }
        place(parts, host, sequence);
        true
    }
}

/// Lets an inactive page share what a twin has, and says whether it has left the list by that.
pub(super) fn merge_with_twin(parts: &mut Parts, id: PageId) -> bool {
    let store = &mut parts.store;
    let process = store.pages().process(id);
    store.merge_with_twin(id);
    if store[id].state() != State::Inactive {
        let counters = parts.accounts.count(process);
        counters.evicted_bytes += bytes(1);
        counters.unchanged_bytes += bytes(1);
    } else if store.tier(id).is_none() && store.has_twin_being_written(id) {
        join_write(parts, id);
    }
    let has_left = parts.store[id].state() != State::Inactive;
    parts.store.count_evictions(process, usize::from(has_left));
    has_left
}

pub(super) fn victim(parts: &Parts, id: PageId) -> Victim {
    let (pages, copy) = (parts.store.pages(), parts.store.tier(id));
    let page = &pages[id];
    let expects_order = || {
        parts
            .order
            .of(pages.process(id))
            .expects_order(pages.number(id))
    };
    Victim {
        id,
        accessed: page.accessed(),
        has_history: page.was(History::RETURNED),
        ordered: match parts.pattern(id) {
            Some(pattern) => pattern == Pattern::Sequential,
            None => page.was(History::ORDERED) && expects_order(),
        },
        misplaced: page.was(History::MISPLACED),
        quote: Default::default(),
        copy,
        target: copy.is_none().then_some(Tier::Ssd),
    }
}

/// Drops the pages that a device holds already, and that the placement did not move.
fn drop_unchanged(parts: &mut Parts, process: ProcessId, sequence: &[Victim]) {
    let (store, mut unchanged) = (&mut parts.store, 0);
    for victim in sequence {
        store[victim.id].mark(History::RESCUED, false);
        if store[victim.id].state() == State::Inactive && victim.copy.is_some() {
            store.set_state(victim.id, State::Out);
            unchanged += 1;
        }
    }
    store.count_evictions(process, sequence.len());
    let counters = parts.accounts.count(process);
    counters.evicted_bytes += bytes(unchanged);
    counters.unchanged_bytes += bytes(unchanged);
}
