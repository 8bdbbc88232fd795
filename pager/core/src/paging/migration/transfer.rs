//! A migration's own reads and writes. None is urgent, and one that fails only ends its moves.

use crate::device::{Direction, Tier};
use crate::host::{Content, Host, MAX_BATCH_PAGES};
use crate::ids::{Frame, PageId, Slot};
use crate::memory::{State, Store};
use crate::paging::parts::{Load, Parts, Purpose};
use crate::placement::Goal;
use crate::swap::Request;

#[derive(Default)]
pub(crate) struct Transfers {
    in_flight: usize,
    /// Loads that wait for the batch's reads to end.
    loaded: Vec<Load>,
}

impl Transfers {
    pub(super) fn is_idle(&self) -> bool {
        self.in_flight == 0
    }

    /// Those of no request.
    pub fn held_frames(&self) -> impl Iterator<Item = Frame> {
        self.loaded.iter().map(|load| load.frame)
    }

    /// Moves a batch, of which some loads are in their frames and the others in these slots.
    pub(super) fn start(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        loaded: Vec<Load>,
        mut unread: Vec<(Slot, Load)>,
    ) {
        self.loaded.extend(loaded);
        unread.sort_by_key(|&(slot, _)| slot);
        let mut unread = unread.into_iter().peekable();
        while let Some((first, load)) = unread.next() {
            let (mut last, mut loads) = (first, vec![load]);
            while loads.len() < MAX_BATCH_PAGES
                && let Some((slot, load)) = unread.next_if(|next| last.is_followed_by(next.0))
            {
                last = slot;
                loads.push(load);
            }
            self.submit(parts, host, Direction::Read, first, loads);
        }
        self.write(parts, host);
    }

    /// Once the whole batch is in frames, it is written in as few requests as can be.
    fn write(&mut self, parts: &mut Parts, host: &mut impl Host) {
        if !self.is_idle() {
            return;
        }
        let loaded = std::mem::take(&mut self.loaded).into_iter();
        let (mut wanted, mut unwanted): (Vec<_>, _) =
            loaded.partition(|load| still_fits(&parts.store, load));
        for tier in [Tier::Disk, Tier::Ssd] {
            let mut loads: Vec<_> = wanted
                .extract_if(.., |own| own.goal.tier() == tier)
                .collect();
            // Pages that are leaving memory need a scarce allowance or slot more.
            while !loads.is_empty()
                && !parts.budget.is_swap_tight(&parts.store)
                && (tier == Tier::Disk || !parts.write_limit.is_low())
                && let Some((first, count)) =
                    (parts.store.swap_mut()).allocate(tier, loads.len().min(MAX_BATCH_PAGES))
            {
                if tier == Tier::Ssd {
                    parts.write_limit.spend(count);
                }
                let run = loads.drain(..count).collect();
                self.submit(parts, host, Direction::Write, first, run);
            }
            unwanted.append(&mut loads);
        }
        (unwanted.iter()).for_each(|load| parts.store.frames_mut().free(load.frame));
    }

    fn submit(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        direction: Direction,
        first_slot: Slot,
        loads: Vec<Load>,
    ) {
        let first = loads[0].id;
        let request = Request {
            direction,
            first_slot,
            frames: loads.iter().map(|load| load.frame).collect(),
            purpose: Purpose::Migration(loads),
        };
        parts.submit(host, first, request, false);
        self.in_flight += 1;
    }

    pub fn finish(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        direction: Direction,
        loads: impl Iterator<Item = (Load, Slot)>,
        succeeded: bool,
    ) {
        self.in_flight -= 1;
        for (load, slot) in loads {
            match direction {
                Direction::Read
                    if succeeded && host.inspect(load.frame) == Content::Data(load.digest) =>
                {
                    self.loaded.push(load);
                    continue;
                }
                Direction::Read => {}
                Direction::Write if succeeded && still_fits(&parts.store, &load) => {
                    arrive(parts, &load, slot);
                }
                Direction::Write => parts.store.swap_mut().free(slot),
            }
            parts.store.frames_mut().free(load.frame);
        }
        self.write(parts, host);
    }
}

/// Whether the page is on the SSD, or may be on its way there.
pub(super) fn is_cached(store: &Store, id: PageId) -> bool {
    store.tier(id) == Some(Tier::Ssd) || store[id].state() == State::Writing
}

/// Whether the load's bytes are still its page's, as of the page's last take.
fn still_fits(store: &Store, load: &Load) -> bool {
    let page = &store[load.id];
    let is_in_flight = matches!(page.state(), State::Writing | State::Reading);
    page.digest() == load.digest
        && (store.may_change_slot(load.id) || (load.goal == Goal::Home && is_in_flight))
}

fn arrive(parts: &mut Parts, load: &Load, slot: Slot) {
    let store = &mut parts.store;
    match load.goal {
        Goal::Home if is_cached(store, load.id) => store.give_home(load.id, slot),
        Goal::Home => store.swap_mut().free(slot),
        Goal::Move(_) => store.give_slot(load.id, slot, parts.placer.keeps_homes()),
    }
    store.note_clean_copy();
    parts.placer.wake();
}
