//! Brings pages back that no fault has asked for: on a hint, for a turn, or to meet a stall bound.

use super::parts::Parts;
use super::readahead::ReadAhead;
use crate::device::Tier;
use crate::host::Host;
use crate::ids::{PageId, PageNumber, PageRange, ProcessId};
use crate::load::Loan;
use crate::memory::{EVERYWHERE, State, Store};
use crate::process_map::ProcessMap;

/// Pages that are needed soon are read this many batches at a time.
const BATCHES_IN_FLIGHT: usize = 4;
/// One search looks at this many pages for each that it wants.
const SEARCH_BREADTH: usize = 64;

/// Up to `count` wanted pages in order of address, and where the search should go on.
fn search(
    store: &mut Store,
    process: ProcessId,
    range: &PageRange,
    count: usize,
    is_wanted: impl Fn(&Store, PageId) -> bool,
) -> (Vec<PageId>, Option<PageNumber>) {
    let (mut numbers, mut rest) = (Vec::new(), None);
    for (seen, id) in store.present(process, range).enumerate() {
        if numbers.len() == count || seen == SEARCH_BREADTH * count {
            rest = Some(store.pages().number(id));
            break;
        }
        if is_wanted(store, id) && store.cost_of_unsharing(id) == 0 {
            numbers.push(store.pages().number(id));
        }
    }
    let own = |number| Some(store.unshare(process, store.find(process, number)?));
    (numbers.into_iter().filter_map(own).collect(), rest)
}

/// How many pages to fetch next, if there is room for them now.
fn room_for_batch(parts: &mut Parts, readahead: &mut ReadAhead) -> Option<usize> {
    let batch = parts.budget.batch();
    let window = (BATCHES_IN_FLIGHT * batch).min(parts.budget.max_windows());
    parts.budget.grow_prefetch_room(window);
    let count = batch.min(window / 2).max(1);
    let has_room = readahead.streams().hinted_pages() + count <= window.max(1)
        && readahead.make_room(parts, count) == count;
    has_room.then_some(count)
}

/// Fetches a batch of what a process gave up while it waited for its turn. Faults would take many
/// times as long. The disk's pages come first, since a fault on one of them costs most.
pub(crate) fn fetch_for_turn(parts: &mut Parts, host: &mut impl Host, readahead: &mut ReadAhead) {
    if let Some(process) = parts.load.next_loan().map(|own| own.process)
        && !parts.accounts.has_failed(process)
        && let Some(count) = room_for_batch(parts, readahead)
        && let Some(loan) = parts.load.next_loan()
    {
        let mut ids = lent_on_disk(&mut parts.store, loan, count);
        if ids.is_empty() {
            let range = loan.from..EVERYWHERE.end;
            let is_wanted = |store: &Store, id| was_lent(store, loan, id, Tier::Ssd);
            let rest;
            (ids, rest) = search(&mut parts.store, process, &range, count, is_wanted);
            match rest {
                Some(rest) => loan.from = rest,
                None => parts.load.close_loan(),
            }
        }
        readahead.fetch(parts, host, ids, true);
        parts.round.call_again();
    }
}

fn was_lent(store: &Store, loan: &Loan, id: PageId, tier: Tier) -> bool {
    let distance = store.space(loan.process).refault_distance(&store[id]);
    distance.is_some_and(|own| own < loan.pages) && store.tier(id) == Some(tier)
}

/// The loan's next pages on the disk. In order of address, each might cost a seek.
fn lent_on_disk(store: &mut Store, loan: &mut Loan, count: usize) -> Vec<PageId> {
    let process = loan.process;
    if loan.on_disk.is_none() && store.space(process).out_on(Tier::Disk) > 0 {
        let all = store.present(process, &EVERYWHERE);
        let mut lent: Vec<_> = all
            .filter(|&id| was_lent(store, loan, id, Tier::Disk))
            .collect();
        lent.sort_unstable_by_key(|&id| store[id].slot());
        let numbers: Vec<_> = lent.iter().map(|&id| store.pages().number(id)).collect();
        loan.on_disk = Some(numbers.into_iter());
    }
    // Any of them may have come back, or been freed, since they were listed.
    let still_unmapped = |number| {
        let id = (store.find(process, number)).filter(|&id| store[id].state() != State::Absent)?;
        let is_wanted = is_unmapped(store, id) && store.cost_of_unsharing(id) == 0;
        is_wanted.then(|| store.unshare(process, id))
    };
    let listed = loan.on_disk.get_or_insert_default();
    listed.filter_map(still_unmapped).take(count).collect()
}

fn is_unmapped(store: &Store, id: PageId) -> bool {
    !store[id].state().is_mapped()
}

/// Fetches a batch of the pages that each program has said it needs soon.
pub(crate) fn fetch_needed(parts: &mut Parts, host: &mut impl Host, readahead: &mut ReadAhead) {
    for process in parts.hints.needing() {
        if parts.accounts.has_failed(process) {
            continue;
        }
        if let Some(count) = room_for_batch(parts, readahead)
            && let Some(range) = parts.hints.of_mut(process).next_needed()
        {
            let (ids, rest) = search(&mut parts.store, process, &range, count, is_unmapped);
            if let Some(rest) = rest {
                parts.hints.of_mut(process).still_need(rest..range.end);
            }
            readahead.fetch(parts, host, ids, true);
            parts.round.call_again();
        }
    }
}

/// Brings back a bounded process's pages on the SSD, in order of address.
#[derive(Default)]
pub(crate) struct Recall {
    /// Where each search goes on.
    from: ProcessMap<PageNumber>,
}

impl Recall {
    pub fn attach(&mut self, process: ProcessId) {
        self.from.insert(process, EVERYWHERE.start);
    }

    /// Fetches the next few, if the process is owed any.
    pub fn recall(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        readahead: &mut ReadAhead,
        process: ProcessId,
    ) {
        if !(parts.bounds).is_owed_pages(process, &parts.store, &parts.budget)
            || readahead.streams().is_fetching(process)
            || parts.accounts.has_failed(process)
        {
            return;
        }
        let wanted = parts.budget.batch().min(parts.budget.prefetch_room() / 2);
        let count = readahead.make_room(parts, wanted);
        let (store, range) = (&mut parts.store, self.from[process]..EVERYWHERE.end);
        let is_on_ssd = |store: &Store, id| {
            store[id].state() == State::Out && store.tier(id) == Some(Tier::Ssd)
        };
        let (ids, rest) = search(store, process, &range, count, is_on_ssd);
        self.from[process] = rest.unwrap_or(EVERYWHERE.start);
        readahead.fetch(parts, host, ids, false);
    }
}
