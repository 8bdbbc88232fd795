//! Maps a stream's pages ahead of use, and leaves its markers.

use super::stream::{Marker, RESERVED_PLACES, Step, Stream};
use super::table::StreamId;
use crate::host::{Host, Obstacle};
use crate::ids::{PageId, ProcessId};
use crate::journal::Fact;
use crate::memory::{Pages, State};
use crate::paging::map::map_pages;
use crate::paging::parts::Parts;

/// Maps the stream's next pages as far as they have arrived, up to a batch.
pub(super) fn map_ahead(
    parts: &mut Parts,
    host: &mut impl Host,
    id: StreamId,
    stream: &mut Stream,
) {
    if !stream.may_map() {
        return;
    }
    let room = parts
        .budget
        .room_ahead(&parts.store)
        .min(parts.budget.batch());
    let wanted = stream.until_marker.min(room);
    let ready = ready_pages(parts.store.pages(), id.process, stream, wanted);
    let mapped = map_pages(parts, host, id.process, &ready, stream.arrival());
    let (done, left) = ready.split_at(mapped.pages);
    (done.iter()).for_each(|&page| note_delivered(parts, id, stream, page));
    (left.iter().rev()).for_each(|&page| stream.pending.push_front(page));
    stream.unconfirmed += mapped.pages;
    stream.until_marker -= mapped.pages;
    stream.halted = mapped.obstacle == Some(Obstacle::Unmapped);
    let Some(next) = next_needed(parts.store.pages(), id.process, stream) else {
        return;
    };
    if stream.until_marker == 0 {
        leave_marker(parts, id, stream, next);
    } else if parts.store[next].state() == State::Out {
        // It was dropped before its turn. The stream rests until its process asks for it.
        stream.halted = true;
        stream.lose_credit();
    }
}

/// Takes up to `limit` pages that can be mapped now off the front of the stream.
fn ready_pages(
    pages: &Pages,
    process: ProcessId,
    stream: &mut Stream,
    limit: usize,
) -> Vec<PageId> {
    let mut ready = Vec::new();
    while ready.len() < limit
        && let Some(next) = next_needed(pages, process, stream)
        && !matches!(pages[next].state(), State::Out | State::Reading)
    {
        stream.pending.pop_front();
        ready.push(next);
    }
    ready
}

/// The first pending page, after any that have been mapped or discarded since they were predicted.
#[inline]
fn next_needed(pages: &Pages, process: ProcessId, stream: &mut Stream) -> Option<PageId> {
    loop {
        let next = *stream.pending.front()?;
        if pages.belongs_to(next, process)
            && !pages[next].state().is_mapped()
            && (pages[next].state() != State::Absent || stream.fresh)
        {
            return Some(next);
        }
        stream.pending.pop_front();
    }
}

/// Pages that follow by address are chained too, so that a chain can lead through them.
fn note_delivered(parts: &mut Parts, id: StreamId, stream: &mut Stream, page: PageId) {
    let pages = parts.store.pages();
    parts.journal.note(id.process, || {
        let (is_mapped, page) = (pages[page].state().is_mapped(), pages.number(page));
        let stream = id.tag();
        match is_mapped {
            true => Fact::Ahead { page, stream },
            false => Fact::Sentinel { page, stream },
        }
    });
    let last = std::mem::replace(&mut stream.delivered, page);
    if matches!(stream.step, Step::Stride(_)) && stream.is_proven() {
        pages.link(last, page);
    }
}

fn leave_marker(parts: &mut Parts, id: StreamId, stream: &mut Stream, page: PageId) {
    let follows = stream.delivered;
    note_delivered(parts, id, stream, page);
    stream.pending.pop_front();
    stream.markers.push_back(Marker {
        id: page,
        follows,
        position: parts.store.reserve_young(id.process, RESERVED_PLACES),
        confirms: std::mem::take(&mut stream.unconfirmed),
    });
    stream.until_marker = stream.segment(parts.budget.batch());
    parts.round.call_again();
}
