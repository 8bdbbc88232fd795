//! The core's part of the statistics.

use super::Pool;
use crate::device::Tier;
use crate::ids::ProcessId;
use crate::process::stall::Reading;
use crate::stats::{ProcessStats, Stats, Unpaged};
use crate::swap::Device;
use crate::{Nanos, bytes};

/// What one process has used.
#[derive(Clone, Debug, Default)]
pub struct Usage {
    /// Without its pid, user and name, which the core does not know.
    pub stats: ProcessStats,
    pub stalled: Nanos,
    pub lifetime: Nanos,
}

impl Pool {
    pub fn usage(&self, now: Nanos, process: ProcessId) -> Usage {
        let process = &self.processes[process];
        let stats = ProcessStats {
            stall_ratio: process.stall.read(now).ratio_since(process.origin),
            recent_stall_ratio: process.recent_stall_ratio(now),
            bound: process.qos.as_ref().map(|qos| qos.bound),
            bound_unmet: process.qos.as_ref().is_some_and(|qos| {
                qos.is_unmet() || (qos.is_behind() && self.write_limit.is_binding(now))
            }),
            resident_bytes: bytes(process.census.mapped() + process.census.with_frames()),
            on_ssd_bytes: bytes(process.out[Tier::Ssd as usize]),
            on_disk_bytes: bytes(process.out[Tier::Disk as usize]),
            counters: process.counters,
            ..ProcessStats::default()
        };
        Usage {
            stats,
            stalled: process.stall.stalled(now),
            lifetime: now.saturating_sub(process.born),
        }
    }

    /// The pool's figures. Names, latencies and the list of processes are the driver's to add.
    pub fn stats(&self, now: Nanos) -> Stats {
        let mut counters = self.departed;
        self.processes
            .values()
            .for_each(|process| counters += process.counters);
        Stats {
            policy: self.config.policy.name().to_owned(),
            budget_bytes: bytes(self.budget.total),
            elapsed_seconds: now as f64 / 1e9,
            stall_ratio: self.stall.read(now).ratio_since(Reading::default()),
            resident_bytes: bytes(self.resident()),
            peak_resident_bytes: bytes(self.peak_resident),
            counters,
            ssd_write_limit: self.write_limit.bytes_per_second,
            ssd_write_limited: self.write_limit.is_binding(now),
            sequence_sizes: self.sequence_sizes.clone(),
            devices: self.swap.devices.iter().map(Device::stats).collect(),
            unpaged: Unpaged {
                pinned_bytes: bytes(self.peak_stuck),
                ..Unpaged::default()
            },
            ..Stats::default()
        }
    }
}
