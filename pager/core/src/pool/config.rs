//! What a pool is made from.

use crate::compressed::Sizing;
use crate::device::{DeviceSpec, Tier};
use crate::memory::Budget;
use crate::policy::{PolicyKind, PrefetchKind, ReplacementKind, Tuning};

/// The part of the budget that may hold compressed pages. It is never more than three quarters.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Compression {
    /// As much as pays.
    Auto,
    Pages(usize),
}

#[derive(Clone, Debug)]
pub struct Config {
    pub budget_pages: usize,
    pub policy: PolicyKind,
    /// In place of the policy's own.
    pub prefetch: Option<PrefetchKind>,
    /// In place of the policy's own.
    pub replacement: Option<ReplacementKind>,
    pub tuning: Tuning,
    /// The most pages that the prefetchers `cluster` and `leap` read around a fault.
    pub readahead_pages: u32,
    pub devices: Vec<DeviceSpec>,
    pub compression: Compression,
    /// Bytes a second, beyond a first burst.
    pub ssd_write_limit: Option<u64>,
    /// That burst in bytes, if it is more than 8 MiB.
    pub ssd_write_burst: Option<u64>,
    /// Find sequences even under a policy that ignores them, to measure what that costs.
    pub always_find_sequences: bool,
}

impl Config {
    pub fn new(budget_pages: usize, devices: Vec<DeviceSpec>) -> Self {
        Self {
            budget_pages,
            policy: PolicyKind::default(),
            prefetch: None,
            replacement: None,
            tuning: Tuning::default(),
            readahead_pages: 8,
            devices,
            compression: Compression::Pages(0),
            ssd_write_limit: None,
            ssd_write_burst: None,
            always_find_sequences: false,
        }
    }

    pub(super) fn has(&self, tier: Tier) -> bool {
        let mut devices = self.devices.iter();
        devices.any(|device| device.tier == tier && device.capacity_pages > 0)
    }

    /// `held` is how many packs there are.
    pub(super) fn budget(&self, sizing: &Sizing, held: usize, uses_disk: bool) -> Budget {
        let (total, readahead) = (self.budget_pages, self.readahead_pages as usize);
        let with = |packs| Budget::new(total, packs, uses_disk, readahead);
        match self.compression {
            Compression::Auto => with(held).with_room_for_packs(sizing.limit(total)),
            Compression::Pages(pages) => with(pages),
        }
    }
}
