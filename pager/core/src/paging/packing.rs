//! Chooses the pages that enter the compressed tier, keeps its packs dense, and has it sized.

use super::parts::Parts;
use super::write::repack;
use crate::bytes;
use crate::compressed::{Backoff, Holdings, LARGEST_ITEM};
use crate::device::Tier;
use crate::host::Host;
use crate::ids::{PageId, ProcessId};
use crate::memory::{History, State};
use crate::placement::Victim;
use crate::process_map::ProcessMap;

/// A pack's items, with the split ones at its ends, may fill this many new packs before it is free.
const FRAMES_TO_COMPACT: usize = 3;

/// What packing a page would spare.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gain {
    Nothing,
    /// It will come back with a stream or from a device, and so no sooner for being packed.
    Write,
    /// A device holds it already, and it would come back alone.
    Read,
    Both,
}

fn gain(parts: &Parts, id: PageId) -> Gain {
    let page = &parts.store[id];
    let is_tight = || parts.budget.is_swap_tight(&parts.store);
    if parts.store.tier(id).is_none() {
        let may_choose =
            parts.budget.sizes_packs() && parts.write_limit.bytes_per_second().is_none();
        let spares_no_stall = page.was(History::ORDERED) || !parts.sizing.pays();
        return match spares_no_stall && may_choose && !is_tight() {
            true => Gain::Write,
            false => Gain::Both,
        };
    }
    let is_streamed = History::ORDERED | History::RESCUED | History::WASTED;
    match is_streamed.iter().any(|own| page.was(own)) || parts.placer.moves_pages() || is_tight() {
        true => Gain::Nothing,
        false => Gain::Read,
    }
}

/// About how many times a page that is packed now will cost the time of unpacking it.
fn unpackings(parts: &Parts, id: PageId) -> f64 {
    let account = parts.accounts.of(parts.store.pages().process(id));
    let reads = account.reads_per_write().clamp(0.5, 4.0);
    // A stream that reads less saves about half of that time again.
    match parts.store[id].was(History::ORDERED) {
        true => reads / 2.0,
        false => reads,
    }
}

#[derive(Default)]
pub(super) struct Packing {
    backoffs: ProcessMap<Backoff>,
}

impl Packing {
    pub fn attach(&mut self, process: ProcessId) {
        self.backoffs.insert(process, Backoff::default());
    }

    /// Tells the host which pages the next sequence is likely to pack.
    pub fn announce_next(&self, parts: &Parts, host: &mut impl Host) {
        let (store, has_spare_time) = (&parts.store, host.has_spare_time());
        let is_likely = |&id: &PageId| {
            !self.backoffs[store.pages().process(id)].is_skipping()
                && match gain(parts, id) {
                    Gain::Nothing => false,
                    Gain::Write => has_spare_time,
                    Gain::Read => parts.sizing.pays(),
                    Gain::Both => true,
                }
        };
        let next = store
            .inactive()
            .take(parts.budget.batch())
            .filter(is_likely);
        let next: Vec<_> = next
            .map(|id| (store[id].held_frame(), store[id].digest()))
            .collect();
        host.expect_compression(&next);
    }

    /// Packs those of a process's pages for which that pays, and leaves the others in `sequence`.
    pub fn pack(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        process: ProcessId,
        sequence: &mut Vec<Victim>,
    ) {
        let backoff = &mut self.backoffs[process];
        sequence.retain(|&Victim { id, .. }| {
            let (page, gain) = (&parts.store[id], gain(parts, id));
            let is_wanted = match gain {
                Gain::Nothing => false,
                Gain::Write => {
                    backoff.is_skipping()
                        || host.afford_compression(page.digest(), unpackings(parts, id))
                }
                Gain::Read => parts.sizing.admits_unchanged(),
                Gain::Both => true,
            };
            if !is_wanted {
                if gain != Gain::Nothing && !page.was(History::ORDERED) {
                    parts.sizing.note_passed_over();
                }
                return true;
            }
            let size = backoff.should_try().then(|| {
                let size = host.compress(page.held_frame(), page.digest());
                let size = size.filter(|&size| size <= LARGEST_ITEM);
                backoff.note(size.is_some());
                size
            });
            let size = size.flatten();
            parts.sizing.note_offered(size.is_some());
            size.map(|size| store_item(parts, host, id, size)).is_none()
        });
    }
}

/// Puts the host's present item in the place of the page and its twins.
fn store_item(parts: &mut Parts, host: &mut impl Host, id: PageId, size: usize) {
    let store = &mut parts.store;
    let process = store.pages().process(id);
    let counters = parts.accounts.count(process);
    counters.evicted_bytes += bytes(1);
    counters.compressed_bytes += bytes(1);
    store.count_evictions(process, 1);
    if store.tier(id).is_some() {
        store.note_clean_copy();
    }
    let (twins, chain) = (store.twins_in_frame(id), parts.budget.longest_chain());
    match twins.is_empty() {
        true => store.pack(host, &[id], size, chain),
        false => store.pack(host, &[&[id], &twins[..]].concat(), size, chain),
    }
}

/// Says whether the limit on packs may have moved, now that so many more pages have left.
pub(super) fn size_packs(parts: &mut Parts, pages: usize) -> bool {
    if !parts.budget.sizes_packs() {
        return false;
    }
    let census = parts.store.census();
    let meter = |tier| parts.store.swap().meter(tier);
    let meter = meter(Tier::Ssd).or(meter(Tier::Disk));
    let holdings = Holdings {
        read_wait: meter.map_or(0.0, |meter| meter.nominal().latency as f64),
        budget: parts.budget.total(),
        mapped: census.mapped(),
        packed: census[State::Packed],
        packs: parts.store.packs().len(),
        unmapped: census.unmapped(),
    };
    parts.sizing.note_evicted(pages, holdings)
}

fn may_compact(parts: &Parts) -> bool {
    parts.budget.frame_room(&parts.store) >= FRAMES_TO_COMPACT
}

/// Frees up to `count` hollow packs.
pub(super) fn compact(parts: &mut Parts, host: &mut impl Host, count: usize) {
    for _ in 0..count {
        let hollow = parts.store.packs().next_to_compact();
        let Some((pack, members)) = hollow.filter(|_| may_compact(parts)) else {
            return;
        };
        parts.store.withdraw_pack(pack);
        repack(parts, host, &members);
    }
}

/// The oldest packs, each as one of its pages. Sparse ones are compacted instead.
pub(super) fn cut_packs(parts: &mut Parts, host: &mut impl Host, kept: usize) -> Vec<PageId> {
    let (count, may_compact) = (parts.budget.pack_batch(), may_compact(parts));
    let (mut dense, mut moving) = (Vec::new(), Vec::new());
    let mut oldest = parts.store.packs().oldest(count);
    (oldest.iter()).for_each(|&pack| parts.store.drop_copied(pack));
    oldest.retain(|&pack| parts.store.packs().contains(pack));
    for pack in oldest {
        let members = parts.store.packs().members(pack);
        if members.is_empty() || (may_compact && parts.store.packs().is_sparse(pack)) {
            parts.store.withdraw_pack(pack);
            moving.extend(members.into_iter().map(|(id, _)| id));
        } else {
            dense.push(members[0].0);
        }
    }
    // Only now, since it frees packs and starts others in their frames.
    repack(parts, host, &moving);
    // If compacting has made room, the dense packs may stay too.
    if parts.store.packs().waiting() + count / 8 < kept {
        dense.clear();
    }
    dense
}
