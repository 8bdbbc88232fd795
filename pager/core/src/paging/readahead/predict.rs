//! Finds a stream's next pages.

use super::stream::{Step, Stream};
use super::table::StreamId;
use crate::device::Tier;
use crate::ids::{PageId, ProcessId};
use crate::memory::{State, Store};
use crate::paging::parts::Parts;
use crate::prefetch::Delivery;

/// Pages that were used one after the other were mapped within this many ticks.
const TOGETHER_TICKS: u32 = 2048;
/// A stream that reads passes over this many windows of mapped pages, the part of a loop that is
/// kept in memory.
const SKIPPED_WINDOWS: usize = 16;

/// Predicts up to `count` pages, and returns those that have to be read. Unless it `reads`, the
/// stream stops at the first of those.
pub(super) fn extend(
    parts: &mut Parts,
    id: StreamId,
    stream: &mut Stream,
    mut count: usize,
    reads: bool,
) -> Vec<PageId> {
    let (store, mut wanted) = (&mut parts.store, Vec::new());
    let mut skips = stream.window * if reads { SKIPPED_WINDOWS } else { 1 };
    while count > 0 {
        let is_passable = |&next: &PageId, store: &Store| match store[next].state() {
            State::Absent => stream.fresh,
            State::Filled => true,
            State::Out => reads,
            State::Reading | State::Prefetched if parts.delivery == Delivery::OnFault => false,
            state if state.is_mapped() => skips > 0,
            _ => !stream.fresh,
        };
        let next = next_page(store, id.process, stream);
        let Some(next) = next.filter(|next| is_passable(next, store)) else {
            stream.blocked = true;
            break;
        };
        stream.cursor = next;
        let state = store[next].state();
        if state.is_mapped() {
            skips -= 1;
            continue;
        }
        store[next].set_stream(Some(id.index));
        stream.pending.push_back(next);
        if state == State::Out {
            wanted.push(next);
            stream.seeks |= store.tier(next) == Some(Tier::Disk);
        }
        count -= 1;
    }
    wanted
}

#[inline]
fn next_page(store: &mut Store, process: ProcessId, stream: &Stream) -> Option<PageId> {
    if !store.pages().belongs_to(stream.cursor, process) {
        return None;
    }
    let Step::Stride(stride) = stream.step else {
        return next_in_chain(store, process, stream.cursor).filter(|_| !stream.fresh);
    };
    store.pages().beside(stream.cursor, stride).or_else(|| {
        let number = store.pages().number(stream.cursor).offset(stride)?;
        let next = match stream.fresh {
            true => store.find_or_add(process, number),
            false => store.find(process, number)?,
        };
        (store.cost_of_unsharing(next) == 0).then(|| store.unshare(process, next))
    })
}

/// A page that is used at several points of a loop has only its last successor. Pages are
/// written in their order of use, so then the next slot knows better.
fn next_in_chain(store: &Store, process: ProcessId, cursor: PageId) -> Option<PageId> {
    let page = &store[cursor];
    let came_together = |other: &PageId| {
        let (ours, theirs) = (page.accessed(), store[*other].accessed());
        ours.since(theirs).min(theirs.since(ours)) <= TOGETHER_TICKS
    };
    let in_next_slot = || {
        store.tier(cursor)?;
        let in_pack = store
            .packed_with(cursor)
            .find(|&own| store[own].accessed().since(page.accessed()) <= TOGETHER_TICKS);
        in_pack.or_else(|| store.pages_out_in(process, page.slot().offset(1)?).next())
    };
    let successor = store.pages().successor(cursor);
    successor
        .filter(came_together)
        .or_else(|| in_next_slot().filter(came_together))
        .or(successor)
}

/// The pages at the front of the stream that were dropped before their turn.
pub(super) fn dropped_pages(parts: &Parts, process: ProcessId, stream: &Stream) -> Vec<PageId> {
    let pages = parts.store.pages();
    let front = stream
        .pending
        .iter()
        .take(parts.budget.batch().min(stream.window));
    let is_out = |&id: &PageId| pages.belongs_to(id, process) && pages[id].state() == State::Out;
    front.copied().filter(is_out).collect()
}
