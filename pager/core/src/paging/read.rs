//! Reads pages into frames, and checks what arrives.

use super::parts::{Parts, Purpose, Read, Rider};
use crate::device::{Direction, Tier};
use crate::host::{Content, Failure, Host, MAX_BATCH_PAGES};
use crate::ids::{Frame, PageId, PageNumber, ProcessId, Slot};
use crate::memory::{History, State};
use crate::swap::Request;

/// How often a page is read before its process is stopped.
const READ_ATTEMPTS: u8 = 3;
/// Fewer pages than this do not repay a seek.
const SHORTEST_DISK_RUN: usize = 4;

/// Reads those of the pages that are out, in as few requests as their slots allow. There are
/// frames for all.
pub(super) fn read_pages(
    parts: &mut Parts,
    host: &mut impl Host,
    process: ProcessId,
    mut ids: Vec<PageId>,
    urgent: bool,
) {
    ids.sort_by_key(|&id| parts.store[id].slot());
    ids.retain(|&id| begin_read(parts, process, id));
    let slots: Vec<_> = ids.iter().map(|&id| parts.store[id].slot()).collect();
    let slot = |id: PageId| parts.store[id].slot();
    let by_slot: Vec<_> = ids.chunk_by(|&a, &b| slot(a) == slot(b)).collect();
    let runs = by_slot.chunk_by(|a, b| slot(a[0]).is_followed_by(slot(b[0])));
    let runs: Vec<_> = runs.flat_map(|run| run.chunks(MAX_BATCH_PAGES)).collect();
    for run in runs {
        let frame = |id: PageId| parts.store[id].held_frame();
        let riders = run.iter().flat_map(|group| {
            group[1..].iter().map(|&id| Rider {
                id,
                frame: frame(id),
                pack: frame(group[0]),
            })
        });
        let read = Read {
            pages: run.iter().map(|group| group[0]).collect(),
            riders: riders.collect(),
            attempt: 1,
        };
        judge_layout(parts, process, &read.pages, &slots);
        submit(parts, host, read, urgent);
    }
}

/// Gives the page a frame, unless it is not out. It may have been listed twice.
fn begin_read(parts: &mut Parts, process: ProcessId, id: PageId) -> bool {
    let page = &parts.store[id];
    let Some(distance) = parts.store.space(process).refault_distance(page) else {
        return false;
    };
    parts.replacement.on_refault(process, page, distance);
    parts.load.note_return(process, distance);
    page.mark(History::RETURNED, true);
    let frame = parts.store.frames_mut().allocate();
    parts.store.set_state_in(id, State::Reading, frame);
    true
}

/// Notes whether a run costs a seek of its own, given all the slots that are being read.
fn judge_layout(parts: &mut Parts, process: ProcessId, run: &[PageId], sorted: &[Slot]) {
    let store = &parts.store;
    let is_misplaced = run.len() < SHORTEST_DISK_RUN
        && store.tier(run[0]) == Some(Tier::Disk)
        && is_sparse_around(store[run[0]].slot(), sorted);
    for &id in run {
        store[id].mark(History::MISPLACED, is_misplaced);
    }
    if is_misplaced {
        let (page, price) = (
            store.pages().number(run[0]),
            store.swap().ssd_pages_per_seek(),
        );
        parts.order.of_mut(process).lose_a_little(page, price);
    }
}

/// Whether few of the slots near this one are among `sorted`. A sweep with holes is not sparse.
fn is_sparse_around(slot: Slot, sorted: &[Slot]) -> bool {
    const REACH: i32 = 16;
    const DENSE: usize = 14;
    let before = |steps| sorted.partition_point(|&other| Some(other) < slot.offset(steps));
    before(REACH).saturating_sub(before(-REACH)) < DENSE
}

fn submit(parts: &mut Parts, host: &mut impl Host, read: Read, urgent: bool) {
    let (store, first) = (&mut parts.store, read.pages[0]);
    (read.riders.iter()).for_each(|rider| store.frames_mut().share(rider.frame));
    let request = Request {
        direction: Direction::Read,
        first_slot: store[first].slot(),
        frames: read
            .pages
            .iter()
            .map(|&id| store[id].held_frame())
            .collect(),
        purpose: Purpose::Read(read),
    };
    parts.submit(host, first, request, urgent);
}

/// `is_demanded` says whether a thread waits for a page.
pub(crate) fn finish_read(
    parts: &mut Parts,
    host: &mut impl Host,
    read: &Read,
    frames: &[Frame],
    succeeded: bool,
    is_demanded: impl Fn(ProcessId, PageNumber) -> bool,
) {
    // Riders come first, because the page that a pack was read for is unpacked over it.
    let riders = read.riders.iter().map(|own| (own.id, own.frame, own.pack));
    let pages = read.pages.iter().zip(frames);
    for (id, frame, source) in riders.chain(pages.map(|(&id, &frame)| (id, frame, frame))) {
        let (store, page) = (&parts.store, &parts.store[id]);
        if !page.is_in(State::Reading, frame) {
            continue;
        }
        let is_right = succeeded
            && match page.slot_is_pack() {
                true => store.unpack(host, id, source, frame),
                false => host.inspect(source) == Content::Data(page.digest()),
            };
        if is_right {
            parts.store.set_state(id, State::Prefetched);
        } else if is_demanded(store.pages().process(id), store.pages().number(id)) {
            read_again(parts, host, id, read.attempt, succeeded);
        } else {
            // A page that nobody waits for may never be needed, so it is left for its own fault.
            parts.store.set_state(id, State::Out);
        }
    }
    (read.riders.iter()).for_each(|rider| parts.store.frames_mut().free(rider.frame));
}

fn read_again(parts: &mut Parts, host: &mut impl Host, id: PageId, attempt: u8, arrived: bool) {
    if attempt < READ_ATTEMPTS {
        let read = Read {
            pages: vec![id],
            riders: Vec::new(),
            attempt: attempt + 1,
        };
        return submit(parts, host, read, true);
    }
    parts.store.set_state(id, State::Out);
    let slot = parts.store[id].slot();
    let (device, slot) = (slot.device(), slot.index());
    let failure = match arrived {
        true => Failure::Corrupt { device, slot },
        false => Failure::Unreadable { device, slot },
    };
    parts
        .accounts
        .fail(parts.store.pages().process(id), failure);
}
