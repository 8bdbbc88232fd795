//! `none`: no page is read before a fault asks for it.

use super::prefetcher::{Advice, Miss, Prefetcher, View};

pub(super) struct Nothing;

impl Prefetcher for Nothing {
    fn on_miss(&mut self, _: Miss, _: &View<'_>) -> Advice {
        Advice::default()
    }
}
