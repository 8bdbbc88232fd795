//! Replacement: which of a process's mapped pages leave first.

mod lru;
mod replacement;
mod two_queue;

pub(crate) use replacement::{Arrival, Demand, Lists, Replacement};

crate::named::named! {
    #[derive(Default)]
    pub enum ReplacementKind -> Box<dyn Replacement> {
        /// Spares the pages that have proved hot, and part of a loop.
        #[default]
        TwoQueue = "two-queue" => Box::new(two_queue::TwoQueue::default()),
        /// The page that was mapped longest ago.
        Lru = "lru" => Box::new(lru::Lru),
    }
}

impl ReplacementKind {
    pub const ALL: &[Self] = Self::LISTED;
}
