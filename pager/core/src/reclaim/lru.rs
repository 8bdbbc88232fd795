//! `lru`: the page that was last seen in use longest ago leaves.
//!
//! A pager sees a use only when it maps a page. So, as in Linux, this is exact only at the cold
//! end: a page that is touched while it is inactive goes back to the head of the list.

use super::replacement::{Arrival, Demand, Lists, Replacement};
use crate::memory::{Page, State};

pub(super) struct Lru;

impl Replacement for Lru {
    fn on_mapped(&mut self, _: &Page, _: Arrival) -> State {
        State::Young
    }

    fn choose(&mut self, lists: &mut Lists<'_>, demand: Demand) {
        // Pages that a take could not move wait on the old list.
        for list in [State::Old, State::Young] {
            while lists.chosen() < demand.pages
                && let Some(id) = lists.oldest(list)
            {
                lists.choose(id);
            }
        }
    }
}
