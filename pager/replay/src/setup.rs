//! The settings of one replay. A recorded trace begins with those of its run.

use hybridswap_core::device::{DeviceSpec, Tier};
use hybridswap_core::model::Profile;
use hybridswap_core::policy::{PolicyKind, PrefetchKind, ReplacementKind, Tuning};
use hybridswap_core::{Compression, Config, PAGE_SIZE};
use serde::{Deserialize, Serialize};

/// A modelled device holds this much, unless it is given less: 1 TiB.
const AMPLE_PAGES: u64 = 1 << 28;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(into = "&str", try_from = "String")]
pub enum Policy {
    /// The pager's own core places the pages.
    Core(PolicyKind),
    /// The page that was touched longest ago leaves.
    Lru,
    /// The page that will be touched furthest ahead leaves.
    Belady,
    /// `hybrid` with knowledge of the future. It replays the trace a dozen times.
    Knowing,
}

impl Policy {
    /// All that need one pass over the trace.
    pub fn all() -> impl Iterator<Item = Self> {
        let kinds = PolicyKind::ALL
            .iter()
            .chain(PolicyKind::REPLAY_ONLY)
            .copied();
        kinds.map(Self::Core).chain([Self::Lru, Self::Belady])
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Core(kind) => kind.name(),
            Self::Lru => "lru",
            Self::Belady => "belady",
            Self::Knowing => "knowing",
        }
    }
}

impl From<Policy> for &str {
    fn from(policy: Policy) -> Self {
        policy.name()
    }
}

impl TryFrom<String> for Policy {
    type Error = &'static str;

    fn try_from(name: String) -> Result<Self, &'static str> {
        let mut all = Self::all().chain([Self::Knowing]);
        let found = all.find(|policy| policy.name().eq_ignore_ascii_case(&name));
        found.ok_or("no such policy")
    }
}

/// Its fields' names are part of the trace format.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Setup {
    pub policy: Policy,
    /// In place of the policy's own.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub prefetch: Option<PrefetchKind>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replacement: Option<ReplacementKind>,
    pub tuning: Tuning,
    pub memory_bytes: u64,
    /// `None` is as much as is needed.
    pub ssd_bytes: Option<u64>,
    pub has_disk: bool,
    /// `None` stands for real devices, which replay takes to be `sata`.
    pub emulate: Option<Profile>,
    pub readahead_pages: u32,
    /// Bytes a second.
    pub ssd_write_limit: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ssd_write_burst: Option<u64>,
    /// The part of the memory that may hold compressed pages. Without one it sizes itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compress_bytes: Option<u64>,
    /// What each page compresses to. A trace has no contents, so without this nothing compresses.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub compressed_page_bytes: Option<usize>,
    /// A stall bound for every process.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub bound_thousandths: Option<u32>,
}

fn pages_in(bytes: u64) -> usize {
    usize::try_from(bytes).unwrap_or(usize::MAX) / PAGE_SIZE
}

impl Default for Setup {
    fn default() -> Self {
        Self::of_pool(&Config::new(0, Vec::new()), None).with_disk()
    }
}

impl Setup {
    pub fn of_pool(config: &Config, emulate: Option<Profile>) -> Self {
        let pages = |tier: Tier| -> u64 {
            let devices = config.devices.iter().filter(|device| device.tier == tier);
            devices.map(|device| device.capacity_pages).sum()
        };
        Self {
            policy: Policy::Core(config.policy),
            prefetch: config.prefetch,
            replacement: config.replacement,
            tuning: config.tuning,
            memory_bytes: (config.budget_pages * PAGE_SIZE) as u64,
            ssd_bytes: Some(pages(Tier::Ssd) * PAGE_SIZE as u64).filter(|&bytes| bytes > 0),
            has_disk: pages(Tier::Disk) > 0,
            emulate,
            readahead_pages: config.readahead_pages,
            ssd_write_limit: config.ssd_write_limit,
            ssd_write_burst: config.ssd_write_burst,
            compress_bytes: match config.compression {
                Compression::Pages(pages @ 1..) => Some((pages * PAGE_SIZE) as u64),
                Compression::Pages(0) | Compression::Auto => None,
            },
            compressed_page_bytes: None,
            bound_thousandths: None,
        }
    }

    fn with_disk(self) -> Self {
        Self {
            has_disk: true,
            ..self
        }
    }

    pub fn profile(&self) -> Profile {
        self.emulate.unwrap_or(Profile::Sata)
    }

    pub(crate) fn memory_pages(&self) -> usize {
        pages_in(self.memory_bytes)
    }

    pub(crate) fn config(&self, policy: PolicyKind) -> Config {
        let device = |tier: Tier, pages: u64| DeviceSpec {
            tier,
            capacity_pages: pages.min(AMPLE_PAGES),
            speed: self.profile().speed(tier),
        };
        let ssd_pages = self.ssd_bytes.unwrap_or(u64::MAX) / PAGE_SIZE as u64;
        let mut devices = vec![device(Tier::Ssd, ssd_pages)];
        if self.has_disk {
            devices.push(device(Tier::Disk, AMPLE_PAGES));
        }
        Config {
            policy,
            prefetch: self.prefetch,
            replacement: self.replacement,
            tuning: self.tuning,
            readahead_pages: self.readahead_pages,
            ssd_write_limit: self.ssd_write_limit,
            ssd_write_burst: self.ssd_write_burst,
            compression: match (self.compressed_page_bytes, self.compress_bytes) {
                (None, _) => Compression::Pages(0),
                (Some(_), None) => Compression::Auto,
                (Some(_), Some(bytes)) => Compression::Pages(pages_in(bytes)),
            },
            ..Config::new(self.memory_pages(), devices)
        }
    }
}
