//! A case is one cell of an experiment: what runs, in how much memory, under what.
//! It is also the key under which its measurements are saved.

use std::fmt;
use std::path::PathBuf;

use hybridswap_core::policy::PolicyKind;
use hybridswap_paper_workloads::Kind;
use serde::{Deserialize, Serialize};

/// The device models of the paper's main experiments.
pub const PAPER_PROFILE: &str = "paper";
/// The memory of the paper's main experiments.
pub const PAPER_MEGABYTES: u64 = 1000;
/// Stands for the scratch folder in a pool's options.
pub const SCRATCH: &str = "SCRATCH";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Work {
    /// The self-checking `pattern` program.
    Pattern {
        name: String,
        arguments: String,
        instances: usize,
    },
    /// One of the paper's workloads.
    Paper { name: String, instances: usize },
    /// One of the real programs in `workloads/`.
    Real { name: String },
    /// One of the everyday jobs in `workloads/`.
    Job { name: String },
    /// One of the paper's workloads or a job, with a percentage of its measure of size.
    Scaled { work: Box<Work>, percent: u32 },
    /// `true`, whose time is all start-up.
    True,
    /// The storage crate's measurement of a profile's device models.
    DeviceModels,
}

impl Work {
    pub fn pattern(name: &str, arguments: String) -> Self {
        Self::Pattern {
            name: name.to_owned(),
            arguments,
            instances: 1,
        }
    }

    pub fn paper(kind: Kind) -> Self {
        Self::paper_instances(kind, kind.instances())
    }

    pub fn paper_instances(kind: Kind, instances: usize) -> Self {
        Self::Paper {
            name: kind.name().to_owned(),
            instances,
        }
    }

    pub fn real(name: &str) -> Self {
        Self::Real {
            name: name.to_owned(),
        }
    }

    pub fn job(name: &str) -> Self {
        Self::Job {
            name: name.to_owned(),
        }
    }

    pub fn scaled(self, percent: u32) -> Self {
        let work = Box::new(self);
        Self::Scaled { work, percent }
    }

    pub fn name(&self) -> &str {
        match self {
            Self::Scaled { work, .. } => work.name(),
            Self::Pattern { name, .. }
            | Self::Job { name }
            | Self::Paper { name, .. }
            | Self::Real { name } => name,
            Self::True => "true",
            Self::DeviceModels => "devices",
        }
    }

    pub fn instances(&self) -> usize {
        match self {
            Self::Pattern { instances, .. } | Self::Paper { instances, .. } => *instances,
            Self::Scaled { work, .. } => work.instances(),
            _ => 1,
        }
    }

    pub fn under(&self, manager: Manager) -> Case {
        Case {
            work: self.clone(),
            manager,
        }
    }

    pub fn within(&self, limit: &Limit, swapper: Swapper) -> Case {
        self.under(Manager::Limited(limit.clone(), swapper))
    }

    pub fn in_pool(&self, pool: PoolSetup) -> Case {
        self.under(Manager::Pool(pool))
    }
}

impl fmt::Display for Work {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self.instances() {
            1 => write!(f, "{}", self.name()),
            instances => write!(f, "{} ({instances})", self.name()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Memory {
    Mebibytes(u64),
    /// Of the anonymous memory that the work needs natively.
    PercentOfPeak(u64),
    /// This much of the paper's machine, scaled down as the workload is.
    PaperMegabytes(u64),
}

/// A stall bound on the first instance. One on all of them is the option `--qos`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bound {
    pub percent: u32,
    /// With 0 the instance starts with the bound; otherwise `qosctl` sets it then.
    pub from_second: usize,
}

/// What to record beyond the closing statistics.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Watch {
    DiskRequests,
    StallRatios,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PoolSetup {
    pub policy: String,
    pub memory: Memory,
    /// The device models, or none for the bare file system.
    pub profile: Option<String>,
    /// Further pool options.
    pub options: Vec<String>,
    pub bound: Option<Bound>,
    pub watch: Option<Watch>,
}

impl PoolSetup {
    pub fn unemulated(memory: Memory) -> Self {
        let policy = PolicyKind::default().name().to_owned();
        Self {
            policy,
            memory,
            profile: None,
            options: Vec::new(),
            bound: None,
            watch: None,
        }
    }

    /// On the paper's devices.
    pub fn emulated(policy: PolicyKind, memory: Memory) -> Self {
        let policy = policy.name().to_owned();
        Self {
            policy,
            ..Self::unemulated(memory)
        }
        .on(PAPER_PROFILE)
    }

    /// The baseline for every claim about the disk: it differs from `hybrid` in placement alone.
    pub fn fair(policy: PolicyKind, memory: Memory) -> Self {
        Self::emulated(policy, memory).with_option("--prefetch=streams")
    }

    pub fn on(self, profile: &str) -> Self {
        Self {
            profile: Some(profile.to_owned()),
            ..self
        }
    }

    pub fn with_option(mut self, option: &str) -> Self {
        self.options.push(option.to_owned());
        self
    }

    pub fn bounded(self, percent: u32, from_second: usize) -> Self {
        Self {
            bound: Some(Bound {
                percent,
                from_second,
            }),
            ..self
        }
    }

    pub fn watching(self, watch: Watch) -> Self {
        Self {
            watch: Some(watch),
            ..self
        }
    }
}

/// A cgroup's limit on memory.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Limit {
    Mebibytes(u64),
    /// Of what this work needs natively. It also prints what the limited work must print.
    PercentOfPeak(u64, Work),
}

impl Limit {
    /// Room for one compiler of the C++ build and for a pager, but not for two compilers.
    pub fn one_compiler() -> Self {
        Self::PercentOfPeak(120, Work::job("make-j1"))
    }
}

/// A way to start `hybridswap run`. The default is this build's, with no flags.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Variant {
    pub binary: Option<PathBuf>,
    pub options: Vec<String>,
}

impl From<&str> for Variant {
    /// From words: the path of a binary if the first is no option, then options.
    fn from(text: &str) -> Self {
        let mut words = text.split_whitespace().map(str::to_owned).peekable();
        Self {
            binary: words
                .next_if(|word| !word.starts_with('-'))
                .map(PathBuf::from),
            options: words.collect(),
        }
    }
}

impl fmt::Display for Variant {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let binary = self.binary.iter().map(|path| path.display().to_string());
        let words: Vec<String> = binary.chain(self.options.iter().cloned()).collect();
        if words.is_empty() {
            f.write_str("default")
        } else {
            f.write_str(&words.join(" "))
        }
    }
}

/// What keeps a program within a limit.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Swapper {
    Kernel,
    Hybridswap(Variant),
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Manager {
    /// With all the memory that it wants.
    Native,
    /// The same, kept apart so that it takes turns with another section's cases.
    NativeAgain,
    Pool(PoolSetup),
    /// Under the kernel's swap, in the memory that this pool really used for the same work.
    Kernel(PoolSetup),
    /// No program: `fio` moves the bytes that this pool moved for the same work.
    Fio(PoolSetup),
    /// No program: a recording of the work in this pool's budget is replayed under its options.
    Replay(PoolSetup),
    /// In a cgroup, as a user would run it.
    Limited(Limit, Swapper),
}

impl Manager {
    pub fn name(&self) -> &str {
        match self {
            Self::Native | Self::NativeAgain => "native",
            Self::Pool(pool) | Self::Replay(pool) => &pool.policy,
            Self::Kernel(_) | Self::Limited(_, Swapper::Kernel) => "kernel",
            Self::Limited(_, Swapper::Hybridswap(_)) => "hybridswap",
            Self::Fio(_) => "fio",
        }
    }

    pub fn is_hybridswap(&self) -> bool {
        matches!(
            self,
            Self::Pool(_) | Self::Limited(_, Swapper::Hybridswap(_))
        )
    }

    pub fn is_kernel(&self) -> bool {
        matches!(self, Self::Kernel(_) | Self::Limited(_, Swapper::Kernel))
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    pub work: Work,
    pub manager: Manager,
}

impl Case {
    /// The case whose result this one is sized by or checked against.
    pub fn prerequisite(&self) -> Option<Self> {
        let checks_itself = !matches!(
            self.work,
            Work::Paper { .. } | Work::Real { .. } | Work::Scaled { .. }
        );
        match &self.manager {
            Manager::Native | Manager::NativeAgain | Manager::Limited(Limit::Mebibytes(_), _) => {
                None
            }
            Manager::Limited(Limit::PercentOfPeak(_, work), _) => Some(work.under(Manager::Native)),
            Manager::Pool(_) | Manager::Replay(_) => {
                (!checks_itself).then(|| self.work.under(Manager::Native))
            }
            Manager::Kernel(pool) | Manager::Fio(pool) => Some(self.work.in_pool(pool.clone())),
        }
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        write!(f, "{}, {}", self.work, self.manager.name())?;
        if let Manager::Limited(limit, swapper) = &self.manager {
            if let Swapper::Hybridswap(variant) = swapper {
                write!(f, " ({variant})")?;
            }
            return match limit {
                Limit::Mebibytes(size) => write!(f, ", in {size}M"),
                Limit::PercentOfPeak(percent, work) => {
                    write!(f, ", in {percent}% of {work}'s peak")
                }
            };
        }
        let (Manager::Pool(pool) | Manager::Replay(pool)) = &self.manager else {
            return Ok(());
        };
        if let Manager::Replay(_) = self.manager {
            write!(f, ", replayed")?;
        }
        for detail in pool
            .profile
            .iter()
            .filter(|name| *name != PAPER_PROFILE)
            .chain(&pool.options)
        {
            write!(f, ", {detail}")?;
        }
        match pool.memory {
            Memory::PaperMegabytes(size) if size != PAPER_MEGABYTES => {
                write!(f, ", as in {size} MB")?
            }
            Memory::PercentOfPeak(percent) => write!(f, ", {percent}% of its peak")?,
            _ => {}
        }
        pool.bound
            .map_or(Ok(()), |bound| write!(f, ", bound {}%", bound.percent))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_variant_is_a_binary_or_options_or_both() {
        assert_eq!(Variant::from(""), Variant::default());
        let options = Variant::from("--compress 0");
        assert_eq!((options.binary, options.options.len()), (None, 2));
        let both = Variant::from("old/hybridswap --encrypt");
        assert_eq!(both.binary, Some("old/hybridswap".into()));
        assert_eq!(both.options, ["--encrypt"]);
    }
}
