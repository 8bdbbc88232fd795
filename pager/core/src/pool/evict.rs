//! Cuts sequences from the old end of the inactive list, and has the policy place them.

use super::Pool;
use super::write::Obstruction;
use crate::device::Tier;
use crate::host::Host;
use crate::ids::ProcessId;
use crate::pages::{Flags, PageId, State};
use crate::policy::{Locality, Situation, Victim};
use crate::process::hints::Pattern;

impl Pool {
    pub(super) fn evict_pages(&mut self, host: &mut impl Host) {
        let before = self.frames.idle();
        // Reads under way do not count. A page that a thread waits for would be dropped to make
        // up for them, and read again ahead of them, without end.
        while self.census[State::Prefetched] > self.budget.prefetch_room {
            self.drop_oldest_prefetched();
        }
        let evicted = self.evict_packs(host) | self.evict_sequence(host);
        let blocked = !self.waiters.is_empty() || !self.busy_streams.is_empty();
        if (evicted && self.round.obstruction.is_none()) || (blocked && self.frames.idle() > before)
        {
            self.round.call_again();
        }
        let is_hopeless = self.round.obstruction == Some(Obstruction::SwapFull)
            && self.round.starving
            && self.frames.idle() == 0;
        if is_hopeless && self.is_at_rest() {
            self.give_up_on_largest();
        }
    }

    /// Evicts one sequence if the inactive list is too long, and says whether it was.
    fn evict_sequence(&mut self, host: &mut impl Host) -> bool {
        let packs_overflow = self.packs.waiting() > self.budget.packs + self.budget.batch;
        if self.census[State::Inactive] <= self.budget.inactive || packs_overflow {
            return false;
        }
        let (process, mut sequence) = self.cut_sequence();
        self.compress(host, process, &mut sequence);
        if !sequence.is_empty() && !self.must_wait_for_limit(&sequence) {
            self.place(process, &mut sequence);
            self.write_sequence(host, &mut sequence);
            self.drop_unchanged(process, &sequence);
        }
        true
    }

    /// The same for packs.
    fn evict_packs(&mut self, host: &mut impl Host) -> bool {
        if self.packs.waiting() <= self.budget.packs {
            return false;
        }
        let mut sequence = self.cut_packs(host);
        if !sequence.is_empty() && !self.must_wait_for_limit(&sequence) {
            self.place(self.pages.process(sequence[0].id), &mut sequence);
            self.write_sequence(host, &mut sequence);
        }
        true
    }

    /// One process's pages among the oldest inactive ones. Processes take turns.
    fn cut_sequence(&mut self) -> (ProcessId, Vec<Victim>) {
        let has_inactive = |process: &&crate::process::Process| process.census[State::Inactive] > 0;
        let candidates = self
            .policy
            .candidates(self.processes.values().filter(has_inactive).count());
        let oldest = || {
            self.inactive
                .iter()
                .take(candidates.unwrap_or(2 * self.budget.batch))
        };
        let owners = oldest().map(|id| self.pages.process(id));
        let process = match candidates {
            Some(_) => owners.min_by_key(|owner| owner.0.wrapping_sub(self.last_evicted.0 + 1)),
            // Takes come in turns already, and each is one stretch of the list.
            None => owners.into_iter().next(),
        };
        let process = process.expect("the inactive list is not empty");
        let own = oldest().filter(|&id| self.pages.process(id) == process);
        let sequence = own
            .take(candidates.unwrap_or(self.budget.batch))
            .map(|id| self.victim(id))
            .collect();
        self.last_evicted = process;
        (process, sequence)
    }

    pub(super) fn victim(&self, id: PageId) -> Victim {
        let page = &self.pages[id];
        let bets = &self.processes[self.pages.process(id)].bets;
        let copy = self.swap.tier(page.slot);
        Victim {
            id,
            accessed: page.accessed,
            has_history: page.flags.contains(Flags::RETURNED),
            ordered: match self.pattern(id) {
                Some(pattern) => pattern == Pattern::Sequential,
                None => {
                    page.flags.contains(Flags::ORDERED) && bets.expects_order(self.pages.number(id))
                }
            },
            misplaced: page.flags.contains(Flags::MISPLACED),
            copy,
            target: copy.is_none().then_some(Tier::Ssd),
        }
    }

    fn place(&mut self, process: ProcessId, sequence: &mut [Victim]) {
        let situation = Situation {
            process: &self.processes[process],
            swap: &self.swap,
            clock: self.clock,
            lifetime: self.lifetime.get().unwrap_or(0.0),
            stall: self.stall.read(self.round.now),
            write_room: self.budget.max_write_room,
            tiers: super::migration::tiers!(self),
        };
        if let Some(shadow) = &mut self.shadow_policy {
            shadow.place(&mut sequence.to_vec(), &situation);
        }
        let locality = self.policy.place(sequence, &situation);
        self.migration.follow(self.policy.keeping());
        for victim in sequence.iter() {
            self.lifetime.add(self.clock.since(victim.accessed).into());
            self.pages[victim.id]
                .flags
                .set(Flags::IN_SEQUENCE, locality == Locality::Strong);
        }
        if locality == Locality::Strong {
            for (victim, next) in sequence.iter().zip(sequence.iter().cycle().skip(1)) {
                self.pages[victim.id].successor = next.id;
            }
        }
    }

    /// Drops the pages that a device holds already, and that the policy did not move.
    fn drop_unchanged(&mut self, process: ProcessId, sequence: &[Victim]) {
        let mut unchanged = 0;
        for victim in sequence {
            self.pages[victim.id].flags.remove(Flags::RESCUED);
            if self.pages[victim.id].state == State::Inactive && victim.copy.is_some() {
                self.set_state(victim.id, State::Out);
                unchanged += 1;
            }
        }
        let process = &mut self.processes[process];
        process.loops.evictions = process
            .loops
            .evictions
            .wrapping_add(crate::narrow(sequence.len()));
        process.counters.evicted_bytes += crate::bytes(unchanged);
        process.counters.unchanged_bytes += crate::bytes(unchanged);
    }
}
