//! Cuts sequences from the old end of the inactive list, compresses what it can of them, and has
//! the rest placed and written.

use super::parts::Parts;
use super::write::{Obstruction, Writer};
use crate::bytes;
use crate::compressed::{Backoff, LARGEST_ITEM};
use crate::device::Tier;
use crate::hints::Pattern;
use crate::host::{Failure, Host};
use crate::ids::{PageId, ProcessId};
use crate::memory::{History, State};
use crate::placement::{Situation, Tiers, Victim};
use crate::process_map::ProcessMap;

#[derive(Default)]
pub(crate) struct Evictor {
    writer: Writer,
    /// The number of the process that gave the last sequence.
    last: u32,
    compression: ProcessMap<Backoff>,
}

impl Evictor {
    pub fn attach(&mut self, process: ProcessId) {
        self.compression.insert(process, Backoff::default());
    }

    pub fn write_sizes(&self) -> &[u64] {
        self.writer.sizes()
    }

    /// Evicts a sequence of packs and one of pages, as far as there are too many of each. Returns
    /// whether swap is too full for that.
    pub fn evict(&mut self, parts: &mut Parts, host: &mut impl Host) -> bool {
        let evicted = self.evict_packs(parts, host) | self.evict_sequence(parts, host);
        let obstruction = self.writer.take_obstruction();
        if evicted && obstruction.is_none() {
            parts.round.call_again();
        }
        obstruction == Some(Obstruction::SwapFull)
    }

    fn evict_sequence(&mut self, parts: &mut Parts, host: &mut impl Host) -> bool {
        let (store, budget) = (&parts.store, &parts.budget);
        let packs_overflow = store.packs().waiting() > budget.packs() + budget.batch();
        if store.census()[State::Inactive] <= budget.inactive() || packs_overflow {
            return false;
        }
        let (process, mut sequence) = self.cut_sequence(parts);
        if parts.budget.packs() > 0 {
            sequence.retain(|victim| !self.compress(parts, host, process, victim));
        }
        if self.place_and_write(parts, host, &mut sequence) {
            drop_unchanged(parts, process, &sequence);
        }
        true
    }

    fn evict_packs(&mut self, parts: &mut Parts, host: &mut impl Host) -> bool {
        if parts.store.packs().waiting() <= parts.budget.packs() {
            return false;
        }
        let mut sequence = cut_packs(parts, host);
        self.place_and_write(parts, host, &mut sequence);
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

    /// Packs a page if it has changed and compresses, and says whether it did.
    fn compress(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        process: ProcessId,
        victim: &Victim,
    ) -> bool {
        if victim.copy.is_some() || !self.compression[process].should_try() {
            return false;
        }
        let page = &parts.store[victim.id];
        let size = host.compress(page.held_frame(), page.digest());
        let size = size.filter(|&size| size <= LARGEST_ITEM);
        self.compression[process].note(size.is_some());
        let Some(size) = size else {
            return false;
        };
        let counters = parts.accounts.count(process);
        counters.evicted_bytes += bytes(1);
        counters.compressed_bytes += bytes(1);
        parts.store.count_evictions(process, 1);
        parts.store.pack(host, victim.id, size);
        true
    }

    /// Says whether it did, and did not have to wait.
    fn place_and_write(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        sequence: &mut [Victim],
    ) -> bool {
        if sequence.is_empty() || self.writer.must_wait(parts, sequence) {
            return false;
        }
        let (process, now) = (
            parts.store.pages().process(sequence[0].id),
            parts.round.now(),
        );
        let situation = Situation {
            bound: parts.bounds.of(process),
            compute_time: parts.accounts.of(process).compute_time(),
            has_hints: parts.hints.of(process).has_patterns(),
            lifetime: parts.placer.lifetime(),
            stall: parts.accounts.pool_stall(now),
            write_room: parts.budget.max_write_room(),
            tiers: Tiers::new(&parts.store, &parts.budget, now),
        };
        parts.placer.place(sequence, &situation);
        self.writer.write(parts, host, sequence);
        true
    }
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
        copy,
        target: copy.is_none().then_some(Tier::Ssd),
    }
}

/// The oldest packs, each as one of its pages. Sparse ones are compacted instead.
fn cut_packs(parts: &mut Parts, host: &mut impl Host) -> Vec<Victim> {
    let count = parts.budget.batch().min(parts.budget.packs() / 8).max(1);
    let oldest: Vec<_> = parts.store.packs().oldest().take(count).collect();
    let mut sequence = Vec::new();
    for (pack, is_sparse) in oldest {
        let members = parts.store.packs().members(pack);
        if is_sparse && parts.budget.frame_room(&parts.store) > 0 {
            parts.store.withdraw_pack(pack);
            for id in members {
                match host.load_item(pack, parts.store[id].digest()) {
                    Some(size) => parts.store.pack(host, id, size),
                    None => (parts.accounts).fail(parts.store.pages().process(id), Failure::Lost),
                }
            }
        } else {
            sequence.push(victim(parts, members[0]));
        }
    }
    // If compacting has made room, the dense packs may stay too.
    if parts.store.packs().waiting() + count / 8 < parts.budget.packs() {
        sequence.clear();
    }
    sequence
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
