//! Counts the programs' shared memory, which cannot be paged and so leaves less of the budget.

use hybridswap_core::Nanos;
use hybridswap_core::host::Host;
use hybridswap_linux::process;

use super::{Pager, SECOND};

/// Less than this may be the shim's own.
const NOTICEABLE_BYTES: u64 = 512 << 10;
/// Counting walks the page tables, so the next count waits this many times as long as it took.
const REST: u64 = 200;

#[derive(Default)]
pub struct Sharing {
    /// As of the last look, with each page counted once.
    pub bytes: u64,
    counted_bytes: u64,
    next_count: Nanos,
}

impl Pager {
    pub(super) fn count_shared_memory(&mut self, now: Nanos) {
        let agents = self.host.spaces.agents();
        let sizes = agents.map(|agent| (agent.pid, agent.gauge.status.shared_bytes));
        let sizes: Vec<_> = sizes.filter(|it| it.1 >= NOTICEABLE_BYTES).collect();
        let bytes = || sizes.iter().map(|it| it.1);
        let sharing = &mut self.sharing;
        if sizes.len() > 1 && now >= sharing.next_count {
            let shares = sizes
                .iter()
                .map(|&(pid, _)| process::share_of_shared_bytes(pid));
            sharing.counted_bytes = shares.flatten().sum();
            let end = self.host.now();
            sharing.next_count = end + (SECOND / 10).max(REST * (end - now));
        }
        let bytes = (sharing.counted_bytes).clamp(bytes().max().unwrap_or(0), bytes().sum());
        if std::mem::replace(&mut sharing.bytes, bytes) != bytes {
            self.elastic.shared_bytes = bytes;
            self.apply_budget();
        }
    }
}
