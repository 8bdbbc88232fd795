//! Finds slots for a placed sequence and writes it, within the limit on SSD writes.

use super::Pool;
use crate::device::{Direction, Tier};
use crate::host::{Failure, Host, MAX_BATCH_PAGES, Warning};
use crate::pages::{PageId, State};
use crate::policy::Victim;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Obstruction {
    SwapFull,
    WriteLimit,
}

impl Pool {
    /// Whether the SSD is the only place for the sequence, and may not be written yet.
    pub(super) fn must_wait_for_limit(&mut self, sequence: &[Victim]) -> bool {
        let changed = sequence
            .iter()
            .filter(|victim| victim.copy.is_none())
            .count();
        let must_wait = self.swap.vacant(Tier::Disk) == 0
            && !self.write_limit.allows(changed.min(MAX_BATCH_PAGES));
        if must_wait {
            self.wait_for_limit(changed);
        }
        must_wait
    }

    fn wait_for_limit(&mut self, pages: usize) {
        self.round.obstruction = Some(Obstruction::WriteLimit);
        self.round
            .call_again_at(self.write_limit.ready_at(pages.min(MAX_BATCH_PAGES)));
    }

    /// Writes the pages, or the packs that they are in, that have a target.
    pub(super) fn write_sequence(&mut self, host: &mut impl Host, sequence: &mut [Victim]) {
        if self.swap.vacant(Tier::Disk) > 0 && self.write_limit.is_low() {
            for victim in sequence
                .iter_mut()
                .filter(|victim| victim.target == Some(Tier::Ssd))
            {
                victim.target = match victim.copy {
                    Some(_) => None,
                    None if victim.ordered => Some(Tier::Disk),
                    None => victim.target,
                };
            }
        }
        for tier in [Tier::Disk, Tier::Ssd] {
            let bound_for = sequence.iter().filter(|victim| victim.target == Some(tier));
            let mut ids: Vec<_> = bound_for.map(|victim| victim.id).collect();
            self.write(host, tier, &mut ids);
            ids.retain(|&id| self.swap.tier(self.pages[id].slot).is_none());
            if !ids.is_empty() {
                self.write_anywhere(host, ids);
            }
        }
    }

    /// Writes as many of the pages as the tier can take now, and leaves the others in `ids`.
    fn write(&mut self, host: &mut impl Host, tier: Tier, ids: &mut Vec<PageId>) {
        while !ids.is_empty() {
            let wanted = ids.len().min(MAX_BATCH_PAGES);
            if tier == Tier::Ssd && !self.write_limit.allows(wanted) {
                return;
            }
            let Some((first_slot, count)) = self.swap.allocate(tier, wanted) else {
                return;
            };
            if tier == Tier::Ssd {
                self.write_limit.spend(count);
            }
            let run: Vec<_> = ids.drain(..count).collect();
            let packs = self.pages[run[0]].state == State::Packed;
            if packs {
                run.iter()
                    .for_each(|&id| self.packs.withdraw(self.pages[id].frame));
                let counters = &mut self.processes[self.pages.process(run[0])].counters;
                counters.packed_bytes_written += crate::bytes(count);
            } else {
                run.iter()
                    .for_each(|&id| self.set_state(id, State::Writing));
            }
            self.submit(host, Direction::Write, first_slot, &run, false)
                .writes_packs = packs;
            let class = count.ilog2() as usize;
            if self.sequence_sizes.len() <= class {
                self.sequence_sizes.resize(class + 1, 0);
            }
            self.sequence_sizes[class] += 1;
        }
    }

    /// For pages whose own tier is missing, full, broken or over its limit.
    fn write_anywhere(&mut self, host: &mut impl Host, mut ids: Vec<PageId>) {
        self.write(host, Tier::Ssd, &mut ids);
        self.write(host, Tier::Disk, &mut ids);
        if ids.is_empty() {
            self.warn_of_full_devices(host);
        } else if self.swap.vacant(Tier::Ssd) > 0 {
            self.wait_for_limit(ids.len());
        } else if std::mem::take(&mut self.keeps_clean_copies) {
            self.free_clean_copies();
            self.write_anywhere(host, ids);
        } else {
            self.round.obstruction = Some(Obstruction::SwapFull);
        }
    }

    fn warn_of_full_devices(&mut self, host: &mut impl Host) {
        if self.swap.vacant(Tier::Ssd) + self.swap.vacant(Tier::Disk) == 0 {
            return;
        }
        for (index, device) in self.swap.devices.iter_mut().enumerate() {
            if device.is_full()
                && !device.health.is_failing()
                && !std::mem::replace(&mut device.reported_full, true)
            {
                host.warn(Warning::DeviceFull { device: index });
            }
        }
    }

    /// Whether slots are too scarce to keep copies of mapped pages in.
    pub(super) fn is_swap_tight(&self) -> bool {
        self.swap.vacant(Tier::Ssd) + self.swap.vacant(Tier::Disk) < 2 * self.budget.batch
    }

    fn free_clean_copies(&mut self) {
        self.free_homes();
        let processes = self.processes.values();
        let mapped: Vec<_> = processes
            .flat_map(|process| process.young.iter().chain(process.old.iter()))
            .collect();
        mapped.into_iter().for_each(|id| self.free_slot(id));
    }

    /// Swap is full and nothing can go on. Unless a device may recover, one process at a time is
    /// stopped to free some.
    pub(super) fn give_up_on_largest(&mut self) {
        if let Some(trial) = self.swap.await_recovery(self.round.now) {
            return self.round.call_again_at(trial);
        }
        if self
            .processes
            .values()
            .any(|process| process.failure.is_some())
        {
            return;
        }
        let processes = self.processes.iter();
        let largest = processes
            .max_by_key(|(_, process)| process.census.mapped() + process.census.unmapped());
        if let Some((id, _)) = largest {
            self.fail(id, Failure::SwapFull);
        }
    }
}
