//! The time in which at least one thread waits for the pager.

use crate::Nanos;

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct StallClock {
    waiting: usize,
    /// When the present stall began, or the last one ended.
    changed: Nanos,
    past: Nanos,
}

impl StallClock {
    pub fn begin(&mut self, since: Nanos) {
        if self.waiting == 0 {
            self.changed = self.changed.max(since);
        }
        self.waiting += 1;
    }

    /// When the last stall ended, or the present one began.
    pub fn last_change(&self) -> Nanos {
        self.changed
    }

    pub fn end(&mut self, now: Nanos) {
        if self.waiting == 1 {
            self.past = self.stalled(now);
            self.changed = now;
        }
        self.waiting -= 1;
    }

    pub fn stalled(&self, now: Nanos) -> Nanos {
        match self.waiting {
            0 => self.past,
            _ => self.past + now.saturating_sub(self.changed),
        }
    }

    pub fn read(&self, now: Nanos) -> Reading {
        Reading {
            at: now,
            stalled: self.stalled(now),
        }
    }
}

/// A look at a [`StallClock`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reading {
    pub at: Nanos,
    pub stalled: Nanos,
}

impl Reading {
    /// The share of the time since `earlier` that was stalled.
    pub fn ratio_since(self, earlier: Self) -> f64 {
        let stalled = self.stalled.saturating_sub(earlier.stalled);
        let elapsed = self.at.saturating_sub(earlier.at).max(1);
        (stalled as f64 / elapsed as f64).min(1.0)
    }

    /// The time since `earlier` that was not stalled.
    pub fn computed_since(self, earlier: Self) -> Nanos {
        let stalled = self.stalled.saturating_sub(earlier.stalled);
        self.at.saturating_sub(earlier.at).saturating_sub(stalled)
    }
}
