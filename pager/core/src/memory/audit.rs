//! Counts everything again from the pages' records.

use std::collections::HashMap;

use super::page::{Census, State};
use super::queue::Queue;
use super::store::Store;
use super::table::{EVERYWHERE, Sharing};
use crate::ids::{Frame, Slot};

impl Store {
    /// Panics if a list, a count, a frame or a slot disagrees with the pages, given the frames and
    /// slots that others hold.
    pub fn audit(&self, frames: impl Iterator<Item = Frame>, slots: impl Iterator<Item = Slot>) {
        let mut total = Census::default();
        let mut frames: Vec<_> = frames.chain(self.packs.frames()).collect();
        let mut slots: Vec<_> = slots.chain(self.swap.homes().values().copied()).collect();
        for (process, space) in self.spaces.iter() {
            let mut lent = 0;
            let (mut census, mut out, mut borrowed) = (Census::default(), [0; 2], 0);
            for id in self.present(process, &EVERYWHERE) {
                let page = &self.pages[id];
                let sharers = self.pages.sharers(id);
                assert_eq!(
                    self.pages.sharing(id) == Sharing::Shared,
                    !sharers.is_empty()
                );
                if !self.pages.belongs_to(id, process) {
                    assert!(sharers.contains(&process));
                    assert!(![State::Taking, State::Pinned].contains(&page.state()));
                    borrowed += usize::from(page.state().is_mapped());
                    continue;
                }
                lent += usize::from(page.state().is_mapped() && !sharers.is_empty());
                let number = self.pages.number(id);
                assert!(
                    sharers
                        .iter()
                        .all(|&own| self.find(own, number) == Some(id))
                );
                census.change(State::Absent, page.state());
                total.change(State::Absent, page.state());
                match page.state() {
                    State::Packed => _ = self.packs_of(id),
                    _ => frames.extend(page.frame()),
                }
                if let Some(tier) = self.swap.tier(page.slot) {
                    slots.extend(page.slots());
                    out[tier as usize] += usize::from(page.state() == State::Out);
                } else {
                    let needs_slot = [State::Out, State::Reading, State::Prefetched];
                    assert!(!needs_slot.contains(&page.state()), "no copy of {page:?}");
                }
            }
            assert_eq!(
                (census, out, borrowed),
                (space.census, space.out, space.borrowed)
            );
            assert_eq!(lent, space.lent);
            self.audit_queue(&space.young, State::Young, &census);
            self.audit_queue(&space.old, State::Old, &census);
            self.audit_queue(&space.due, State::Due, &census);
            self.audit_queue(&space.pinned, State::Pinned, &census);
        }
        assert_eq!(total, self.census);
        self.audit_queue(&self.inactive, State::Inactive, &total);
        self.audit_queue(&self.prefetched, State::Prefetched, &total);
        let packed = self.packs.frames().map(|own| self.packs.members(own).len());
        assert_eq!(packed.sum::<usize>(), total[State::Packed]);
        self.audit_holders(&frames, &slots);
    }

    fn audit_queue(&self, queue: &Queue, state: State, census: &Census) {
        assert!(queue.iter().all(|id| self.pages[id].state() == state));
        assert_eq!(queue.iter().count(), census[state], "{state:?}");
    }

    /// Each list has one entry for each hold.
    fn audit_holders(&self, frames: &[Frame], slots: &[Slot]) {
        let mut users = vec![0; self.frames.users().len()];
        frames.iter().for_each(|frame| users[frame.0 as usize] += 1);
        assert_eq!(users, self.frames.users());
        let in_use = users.iter().filter(|&&count| count > 0).count();
        assert_eq!(
            in_use + self.frames.idle(),
            self.frames.backed(),
            "a frame was freed or released twice"
        );
        let mut holders = HashMap::<Slot, u32>::new();
        (slots.iter()).for_each(|&slot| *holders.entry(slot).or_default() += 1);
        assert_eq!(holders.len(), self.swap.used(), "a slot has leaked");
        for (slot, holders) in holders {
            assert_eq!(self.swap.holders(slot), holders, "{slot:?}");
        }
    }
}
