//! Finds slots for a placed sequence and writes it, within the limit on SSD writes.

use super::parts::{Parts, Purpose};
use crate::bytes;
use crate::device::{Direction, Tier};
use crate::host::{Failure, Host, MAX_BATCH_PAGES};
use crate::ids::{Frame, PageId, Slot};
use crate::memory::State;
use crate::placement::Victim;
use crate::swap::Request;

/// Why pages that have to be written cannot be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Obstruction {
    SwapFull,
    WriteLimit,
}

#[derive(Default)]
pub(super) struct Writer {
    obstruction: Option<Obstruction>,
    /// Entry `i` counts the writes of 2^i to 2^(i+1) - 1 pages.
    sizes: Vec<u64>,
}

impl Writer {
    /// What has been in the way since the last call.
    pub fn take_obstruction(&mut self) -> Option<Obstruction> {
        self.obstruction.take()
    }

    pub fn sizes(&self) -> &[u64] {
        &self.sizes
    }

    /// Whether the SSD is the only place for the sequence, and may not be written yet.
    pub fn must_wait(&mut self, parts: &mut Parts, sequence: &[Victim]) -> bool {
        let changed = sequence.iter().filter(|own| own.copy.is_none()).count();
        let must_wait = parts.store.swap().vacant(Tier::Disk) == 0
            && !parts.write_limit.allows(changed.min(MAX_BATCH_PAGES));
        if must_wait {
            self.wait_for_limit(parts, changed);
        }
        must_wait
    }

    fn wait_for_limit(&mut self, parts: &mut Parts, pages: usize) {
        self.obstruction = Some(Obstruction::WriteLimit);
        let ready_at = parts.write_limit.ready_at(pages.min(MAX_BATCH_PAGES));
        parts.round.call_again_at(ready_at);
    }

    /// Writes the pages, or the packs that they are in, that have a target.
    pub fn write(&mut self, parts: &mut Parts, host: &mut impl Host, sequence: &mut [Victim]) {
        if parts.store.swap().vacant(Tier::Disk) > 0 && parts.write_limit.is_low() {
            sequence.iter_mut().for_each(spare_the_ssd);
        }
        for tier in [Tier::Disk, Tier::Ssd] {
            let bound_for = sequence.iter().filter(|victim| victim.target == Some(tier));
            let mut ids: Vec<_> = bound_for.map(|victim| victim.id).collect();
            self.write_to(parts, host, tier, &mut ids);
            ids.retain(|&id| parts.store.tier(id).is_none());
            if !ids.is_empty() {
                self.write_anywhere(parts, host, ids);
            }
        }
    }

    /// Writes as many of the pages as the tier can take now, and leaves the others in `ids`.
    fn write_to(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        tier: Tier,
        ids: &mut Vec<PageId>,
    ) {
        while !ids.is_empty() {
            let wanted = ids.len().min(MAX_BATCH_PAGES);
            if tier == Tier::Ssd && !parts.write_limit.allows(wanted) {
                return;
            }
            let Some((first_slot, count)) = parts.store.swap_mut().allocate(tier, wanted) else {
                return;
            };
            if tier == Tier::Ssd {
                parts.write_limit.spend(count);
            }
            submit(parts, host, first_slot, ids.drain(..count).collect());
            let class = count.ilog2() as usize;
            if self.sizes.len() <= class {
                self.sizes.resize(class + 1, 0);
            }
            self.sizes[class] += 1;
        }
    }

    /// For pages whose own tier is missing, full, broken or over its limit.
    fn write_anywhere(&mut self, parts: &mut Parts, host: &mut impl Host, mut ids: Vec<PageId>) {
        self.write_to(parts, host, Tier::Ssd, &mut ids);
        self.write_to(parts, host, Tier::Disk, &mut ids);
        if ids.is_empty() {
            parts.store.swap_mut().warn_of_full_devices(host);
        } else if parts.store.swap().vacant(Tier::Ssd) > 0 {
            self.wait_for_limit(parts, ids.len());
        } else if parts.store.free_clean_copies() {
            self.write_anywhere(parts, host, ids);
        } else {
            self.obstruction = Some(Obstruction::SwapFull);
        }
    }
}

/// Saves what is left of the SSD's allowance for the pages that a disk would serve worst.
fn spare_the_ssd(victim: &mut Victim) {
    if victim.target == Some(Tier::Ssd) {
        victim.target = match victim.copy {
            Some(_) => None,
            None if victim.ordered => Some(Tier::Disk),
            None => victim.target,
        };
    }
}

fn submit(parts: &mut Parts, host: &mut impl Host, first_slot: Slot, run: Vec<PageId>) {
    let (store, first) = (&mut parts.store, run[0]);
    let frames: Vec<_> = run.iter().map(|&id| store[id].held_frame()).collect();
    let purpose = if store[first].state() == State::Packed {
        frames.iter().for_each(|&pack| store.withdraw_pack(pack));
        let counters = parts.accounts.count(store.pages().process(first));
        counters.packed_bytes_written += bytes(run.len());
        Purpose::WritePacks
    } else {
        let mut pages = Vec::with_capacity(run.len());
        for (index, id) in run.into_iter().enumerate() {
            for id in std::iter::once(id).chain(store.twins_in_frame(id)) {
                store.set_state(id, State::Writing);
                pages.push((id, index));
            }
        }
        Purpose::Write(pages)
    };
    let request = Request {
        direction: Direction::Write,
        first_slot,
        frames,
        purpose,
    };
    parts.submit(host, first, request, false);
}

/// Lets an inactive page go out with the write of its frame, if a twin has started one.
pub(super) fn join_write(parts: &mut Parts, id: PageId) {
    for (purpose, index) in parts.io.writes_of(parts.store[id].held_frame()) {
        if let Purpose::Write(pages) = purpose {
            pages.insert(pages.partition_point(|page| page.1 <= index), (id, index));
            return parts.store.set_state(id, State::Writing);
        }
    }
}

pub(crate) fn finish_write(
    parts: &mut Parts,
    pages: &[(PageId, usize)],
    written: impl Iterator<Item = (Frame, Slot)>,
    succeeded: bool,
) {
    let store = &mut parts.store;
    for (twins, (frame, slot)) in pages.chunk_by(|a, b| a.1 == b.1).zip(written) {
        let mut holders = 0;
        for &(id, _) in twins {
            if !store[id].is_in(State::Writing, frame) {
                continue;
            } else if !succeeded {
                store.set_state(id, State::Inactive);
                continue;
            }
            // The first takes over the request's hold.
            if holders > 0 {
                store.swap_mut().share(slot);
            }
            holders += 1;
            store.give_slot(id, slot, parts.placer.keeps_homes());
            store.set_state(id, State::Out);
            parts
                .accounts
                .count(store.pages().process(id))
                .evicted_bytes += bytes(1);
        }
        if holders == 0 {
            store.swap_mut().free(slot);
        }
    }
}

/// The request has let go of the packs, so a page that has to stay in memory needs no new frame.
pub(crate) fn finish_pack_write(
    parts: &mut Parts,
    host: &mut impl Host,
    packs: &[Frame],
    slots: impl Iterator<Item = Slot>,
    succeeded: bool,
) {
    let (store, mut left) = (&mut parts.store, Vec::new());
    for (index, slot) in slots.enumerate() {
        let (pack, next) = (packs[index], packs.get(index + 1).copied());
        match succeeded {
            true => left.extend(store.note_pack_written(pack, next, slot)),
            false => store.put_back_pack(pack),
        }
        store.swap_mut().free(slot);
    }
    repack(parts, host, &left);
}

/// Moves packed pages to the end of the log.
pub(super) fn repack(parts: &mut Parts, host: &mut impl Host, ids: &[PageId]) {
    for lost in parts.store.repack(host, ids, parts.budget.longest_chain()) {
        parts
            .accounts
            .fail(parts.store.pages().process(lost), Failure::Lost);
    }
}
