//! Keeps the [journal](crate::journal), if the driver has asked for one.

use std::collections::BTreeMap;

use crate::Nanos;
use crate::accounts::Accounts;
use crate::ids::{PageId, ProcessId};
use crate::journal::{Entry, Fact};
use crate::memory::{Page, Store};
use crate::stall::Reading;

/// A process that goes this long without a fault may be waiting for another, as a shell does. Such
/// a pause counts only while no process stalls, or no replay could be faster than the live run.
const LONG_PAUSE: Nanos = crate::SECOND / 20;

#[derive(Default)]
pub(crate) struct Journal {
    is_kept: bool,
    entries: Vec<Entry>,
    clocks: BTreeMap<ProcessId, Clock>,
}

#[derive(Default)]
struct Clock {
    own: Reading,
    pool: Reading,
    computed: Nanos,
}

impl Journal {
    pub fn new(is_kept: bool) -> Self {
        Self {
            is_kept,
            ..Self::default()
        }
    }

    pub fn drain(&mut self) -> impl Iterator<Item = Entry> {
        self.entries.drain(..)
    }

    #[inline]
    pub fn note(&mut self, process: ProcessId, fact: impl FnOnce() -> Fact) {
        if self.is_kept {
            let fact = fact();
            self.entries.push(Entry { process, fact });
        }
    }

    /// `fact` is given how long the process has run so far without waiting.
    #[inline]
    pub fn note_timed(
        &mut self,
        now: Nanos,
        process: ProcessId,
        accounts: &Accounts,
        fact: impl FnOnce(Nanos) -> Fact,
    ) {
        if !self.is_kept {
            return;
        }
        let (own, pool) = (accounts.of(process).stall(now), accounts.pool_stall(now));
        let clock = self.clocks.entry(process).or_default();
        clock.computed += match own.computed_since(clock.own) {
            short @ ..LONG_PAUSE => short,
            _ => pool.computed_since(clock.pool),
        };
        (clock.own, clock.pool) = (own, pool);
        let fact = fact(clock.computed);
        self.entries.push(Entry { process, fact });
    }

    /// Starts the clock of a new process.
    pub fn attach(&mut self, now: Nanos, process: ProcessId, accounts: &Accounts) {
        if self.is_kept {
            let clock = Clock {
                own: accounts.of(process).stall(now),
                pool: accounts.pool_stall(now),
                computed: 0,
            };
            self.clocks.insert(process, clock);
        }
    }

    /// For pages that were to be mapped, and that no fault and no stream asked for.
    pub(super) fn note_unasked(&mut self, store: &Store, ids: &[PageId]) {
        for &id in ids.iter().filter(|&&id| store[id].state().is_mapped()) {
            self.note(store.pages().process(id), || Fact::Ahead {
                page: store.pages().number(id),
                stream: Page::NO_STREAM,
            });
        }
    }
}
