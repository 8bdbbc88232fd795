//! What holds for one call of [`Pool::advance`](crate::Pool::advance).

use crate::Nanos;

/// How soon a mapping or a take is tried again when the address space was busy.
pub(super) const RETRY: Nanos = 100_000;

#[derive(Default)]
pub(crate) struct Round {
    now: Nanos,
    is_starving: bool,
    next_call: Option<Nanos>,
}

impl Round {
    #[inline]
    pub fn new(now: Nanos) -> Self {
        Self {
            now,
            ..Self::default()
        }
    }

    pub fn now(&self) -> Nanos {
        self.now
    }

    /// Whether a fault is waiting for memory.
    pub fn is_starving(&self) -> bool {
        self.is_starving
    }

    pub fn starve(&mut self) {
        self.is_starving = true;
    }

    pub fn next_call(&self) -> Option<Nanos> {
        self.next_call
    }

    #[inline]
    pub fn call_again_at(&mut self, time: Nanos) {
        self.next_call = Some(self.next_call.map_or(time, |next| next.min(time)));
    }

    pub fn call_again(&mut self) {
        self.call_again_at(self.now);
    }

    pub fn retry_soon(&mut self) {
        self.call_again_at(self.now + RETRY);
    }
}
