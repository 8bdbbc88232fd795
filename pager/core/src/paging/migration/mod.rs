//! Moves pages between the devices, as a placement plans. After Lin et al., "Buffer-Aware Data
//! Migration Scheme for Hybrid Storage Systems".
//!
//! ```text
//! plan ─▶ take the mapped pages ─▶ read those that are in no frame ─▶ write ─▶ change the slots
//! ```
//! **As swap.** The buffer is the budget, and a chunk is a batch of pages. A slot is in one of the
//! paper's four [states](Liveness). A pager cannot see whether a mapped page has changed, so it takes
//! the page, and maps it again at once. The page is then clean: if it stays as it is, its eviction
//! writes nothing. [`MigrationKind::Unaware`] reads every page from its device instead.
//!
//! A move never holds a page up, and may be given up at any step. It carries the digest of its
//! bytes, and a page gets the new slot only if it still has that digest.

#[cfg(test)]
mod tests;
mod transfer;

use std::collections::BTreeMap;

use super::map::map_back;
use super::parts::{Load, Parts};
use super::take::Reclaimer;
use crate::device::Tier;
use crate::host::Host;
use crate::ids::{PageId, ProcessId, Slot};
use crate::memory::{Sharing, State, Store};
use crate::placement::{Goal, MigrationKind, Tiers};
use crate::{Nanos, SECOND};
use transfer::Transfers;

/// How long a batch waits for processes to give up its pages. Then it reads them from their device.
const TAKE_PATIENCE: Nanos = SECOND / 200;
/// The pause between two slices of a placement's background work.
const BACKGROUND_PAUSE: Nanos = 50_000;

/// What a slot is to its page.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Liveness {
    /// The only copy that the pager can reach.
    Live,
    /// A frame has the same bytes.
    Duplicate,
    /// A frame has newer bytes, which no device has yet.
    Obsolete,
    /// The page has gone, or lies elsewhere.
    Dead,
}

struct Move {
    id: PageId,
    goal: Goal,
    /// Where it was when the move was planned.
    from: Slot,
    was_taken: bool,
}

/// One batch moves at a time.
#[derive(Default)]
pub(crate) struct Migration {
    kind: MigrationKind,
    planned: Vec<Move>,
    planned_at: Nanos,
    transfers: Transfers,
    background_at: Nanos,
    /// The pool's requests, as of the end of the last round.
    requests_seen: u64,
}

impl Migration {
    pub fn new(kind: MigrationKind) -> Self {
        Self {
            kind,
            ..Self::default()
        }
    }

    pub fn transfers(&self) -> &Transfers {
        &self.transfers
    }

    pub fn transfers_mut(&mut self) -> &mut Transfers {
        &mut self.transfers
    }

    pub fn run(&mut self, parts: &mut Parts, host: &mut impl Host, reclaimer: &mut Reclaimer) {
        if !parts.placer.moves_pages() {
            return;
        }
        self.work_in_background(parts);
        if self.transfers.is_idle() && self.planned.is_empty() {
            let tiers = Tiers::new(&parts.store, &parts.budget, parts.round.now());
            let moves = parts
                .placer
                .plan(&tiers, !parts.budget.is_swap_tight(&parts.store));
            self.accept(parts, moves);
            if let Some(at) = parts.placer.plan_at() {
                parts.round.call_again_at(at.max(parts.round.now()));
            }
        }
        if !self.planned.is_empty() && self.take_planned(parts, host, reclaimer) {
            self.load_planned(parts, host);
        }
        self.requests_seen = parts.io.submitted();
    }

    /// The host starts a round's requests when the round ends, so a round with any is left short.
    fn work_in_background(&mut self, parts: &mut Parts) {
        let now = parts.round.now();
        let is_quiet = self.requests_seen == parts.io.submitted()
            && parts.round.next_call().is_none_or(|next| next > now);
        if !is_quiet {
            return;
        }
        if now >= self.background_at {
            if !(parts.placer).work_in_background(&Tiers::new(&parts.store, &parts.budget, now)) {
                return;
            }
            self.background_at = now + BACKGROUND_PAUSE;
        }
        parts.round.call_again_at(self.background_at);
    }

    fn accept(&mut self, parts: &mut Parts, moves: Vec<(PageId, Goal)>) {
        self.planned_at = parts.round.now();
        for (id, goal) in moves {
            if goal == Goal::Move(Tier::Disk) && parts.store.go_home(id) {
                parts.placer.wake();
            } else if needs_move(&parts.store, id, goal) {
                self.planned.push(Move {
                    id,
                    goal,
                    from: parts.store[id].slot(),
                    was_taken: false,
                });
            }
        }
    }

    /// Asks the processes for the batch's mapped pages, and says whether that is over.
    fn take_planned(
        &mut self,
        parts: &mut Parts,
        host: &mut impl Host,
        reclaimer: &mut Reclaimer,
    ) -> bool {
        let limit = self.planned_at + TAKE_PATIENCE;
        if self.kind == MigrationKind::Unaware || parts.round.now() >= limit {
            return true;
        }
        let mut wanted = BTreeMap::<ProcessId, Vec<PageId>>::new();
        let mut is_over = true;
        for planned in &mut self.planned {
            let state = parts.store[planned.id].state();
            is_over &= state != State::Taking;
            let is_private = parts.store.pages().sharing(planned.id) == Sharing::Private;
            if planned.was_taken || !state.is_active() || !is_private {
                continue;
            }
            let process = parts.store.pages().process(planned.id);
            if reclaimer.can_lend(parts, process) {
                is_over = false;
                if reclaimer.asked_of(process) == 0 {
                    let pages = wanted.entry(process).or_default();
                    planned.was_taken =
                        pages.len() < parts.budget.batch() && !pages.contains(&planned.id);
                    pages.extend(Some(planned.id).filter(|_| planned.was_taken));
                }
            }
        }
        for (process, pages) in wanted {
            reclaimer.ask_for(parts, host, process, pages);
        }
        if !is_over {
            parts.round.call_again_at(limit);
        }
        is_over
    }

    fn liveness(&self, store: &Store, planned: &Move) -> Liveness {
        let page = &store[planned.id];
        let is_at_hand = page.state().is_framed() && self.kind == MigrationKind::Aware;
        let is_leaving = page.state() == State::Writing && planned.goal == Goal::Home;
        match page.slot() {
            _ if is_leaving => Liveness::Obsolete,
            _ if !store.may_change_slot(planned.id) => Liveness::Dead,
            Slot::NONE if is_at_hand => Liveness::Obsolete,
            Slot::NONE => Liveness::Dead,
            slot if page.slot_is_pack() || slot != planned.from => Liveness::Dead,
            _ if is_at_hand => Liveness::Duplicate,
            _ => Liveness::Live,
        }
    }

    fn load_planned(&mut self, parts: &mut Parts, host: &mut impl Host) {
        let planned = std::mem::take(&mut self.planned);
        let (store, mut loaded, mut unread) = (&mut parts.store, Vec::new(), Vec::new());
        for planned @ &Move { id, goal, .. } in &planned {
            let digest = store[id].digest();
            let load = |frame| Load {
                id,
                goal,
                digest,
                frame,
            };
            match self.liveness(store, planned) {
                Liveness::Duplicate | Liveness::Obsolete => {
                    let frame = store[id].held_frame();
                    store.frames_mut().share(frame);
                    loaded.push(load(frame));
                }
                Liveness::Live if parts.budget.frame_room(store) > parts.budget.spare() => {
                    unread.push((store[id].slot(), load(store.frames_mut().allocate())));
                }
                Liveness::Live | Liveness::Dead => {}
            }
        }
        self.transfers.start(parts, host, loaded, unread);
        let taken = planned.iter().filter(|planned| planned.was_taken);
        taken.for_each(|planned| give_back(parts, host, planned.id));
    }
}

fn needs_move(store: &Store, id: PageId, goal: Goal) -> bool {
    !store[id].slot_is_pack()
        && match goal {
            Goal::Move(to) => {
                store.tier(id).is_some_and(|own| own != to) && store.may_change_slot(id)
            }
            Goal::Home => transfer::is_cached(store, id) && !store.swap().homes().contains_key(&id),
        }
}

fn give_back(parts: &mut Parts, host: &mut impl Host, id: PageId) {
    let (store, budget) = (&parts.store, &parts.budget);
    if store[id].state() != State::Inactive || budget.room(store) <= budget.spare() {
        return;
    }
    let process = store.pages().process(id);
    if !parts.accounts.has_failed(process) {
        map_back(parts, host, process, id);
        parts.journal.note_unasked(&parts.store, &[id]);
    }
}
