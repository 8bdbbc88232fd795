//! From lists of policies and sizes to one setup for each combination.

use clap::builder::{PossibleValuesParser, TypedValueParser};
use clap::{Args, value_parser};
use hybridswap_core::PAGE_SIZE;
use hybridswap_core::model::Profile;
use hybridswap_protocol::{parse_bound, parse_part, parse_size};
use hybridswap_replay::{Policy, Setup};

use crate::commands::failure::Failure;
use crate::pool::{TuningOptions, named};

/// All runs go through the trace together, and each has its own record of every page.
const MAX_RUNS: usize = 256;
const ALL: &str = "all";

#[derive(Args)]
pub struct Choices {
    /// One or more, such as hybrid,ssd-only,lru [default: the recorded one, or hybrid]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = policies())]
    policy: Vec<Vec<Policy>>,

    /// One or more budgets, such as 64M,128M,256M
    #[arg(long, value_name = "SIZES", value_delimiter = ',')]
    #[arg(value_parser = parse_size, allow_hyphen_values = true)]
    memory: Vec<u64>,

    /// One or more sizes of the SSD. The disk takes what does not fit
    #[arg(long, value_name = "SIZES", value_delimiter = ',')]
    #[arg(value_parser = parse_size, allow_hyphen_values = true)]
    ssd_size: Vec<u64>,

    /// The device models [default: the recorded ones, or sata]
    #[arg(long, value_name = "PROFILE", ignore_case = true)]
    #[arg(value_parser = named(&Profile::ALL, Profile::name))]
    emulate: Option<Profile>,

    /// The most pages that the prefetchers cluster and leap read around a fault
    #[arg(long, value_name = "PAGES")]
    #[arg(value_parser = value_parser!(u32).range(0..=4096), allow_negative_numbers = true)]
    readahead: Option<u32>,

    /// The part of the budget that may hold compressed pages [default: the recorded size, or else
    /// as much as pays]
    #[arg(long, value_name = "SIZE", requires = "compress_ratio")]
    #[arg(value_parser = parse_part, allow_hyphen_values = true)]
    compress: Option<u64>,

    /// How well pages compress, such as 2.5. A trace does not say [default: not at all]
    #[arg(long, value_name = "RATIO")]
    #[arg(value_parser = compressed_page_bytes, allow_negative_numbers = true)]
    compress_ratio: Option<usize>,

    /// A stall bound for every process, such as 70%
    #[arg(long, value_name = "BOUND")]
    #[arg(value_parser = bound_thousandths, allow_hyphen_values = true)]
    qos: Option<u32>,

    #[command(flatten)]
    tuning: TuningOptions,
}

#[expect(clippy::cast_possible_truncation, reason = "it is at most a page")]
fn compressed_page_bytes(ratio: &str) -> Result<usize, &'static str> {
    match ratio.parse::<f64>() {
        Ok(ratio @ 1.0..=100.0) => Ok((PAGE_SIZE as f64 / ratio).ceil() as usize),
        _ => Err("give a number from 1 to 100, such as 2.5"),
    }
}

#[expect(clippy::cast_possible_truncation, reason = "it is at most 1000")]
fn bound_thousandths(text: &str) -> Result<u32, String> {
    let bound = parse_bound(text).map_err(|error| error.to_string())?;
    Ok((bound * 1000.0).round().max(1.0) as u32)
}

fn policies() -> impl TypedValueParser<Value = Vec<Policy>> {
    let names = Policy::all().chain([Policy::Knowing]).map(Policy::name);
    PossibleValuesParser::new(names.chain([ALL])).map(|name| match Policy::try_from(name) {
        Ok(policy) => vec![policy],
        Err(_) => Policy::all().collect(),
    })
}

/// The values without repeats, or else the default.
fn or_default<T: PartialEq>(values: impl IntoIterator<Item = T>, default: T) -> Vec<T> {
    let mut list = Vec::new();
    for value in values {
        if !list.contains(&value) {
            list.push(value);
        }
    }
    if list.is_empty() { vec![default] } else { list }
}

impl Choices {
    pub fn setups(&self, recorded: Option<&Setup>) -> Result<Vec<Setup>, Failure> {
        if self.memory.is_empty() && recorded.is_none() {
            return Err(Failure::new(
                "this trace does not say how much memory to replay it in\n  \
                 give --memory a size or several, such as 64M,128M",
            ));
        }
        let base = recorded.cloned().unwrap_or_default();
        let policies = or_default(self.policy.concat(), base.policy);
        let memories = or_default(self.memory.iter().copied(), base.memory_bytes);
        let ssds = or_default(self.ssd_size.iter().copied().map(Some), base.ssd_bytes);
        let count = policies.len() * memories.len() * ssds.len();
        if count > MAX_RUNS {
            return Err(Failure::new(format!(
                "these lists make {count} runs, and the limit is {MAX_RUNS}\n  shorten one of them"
            )));
        }
        let needs_disk = |policy: &Policy| match policy {
            Policy::Core(kind) => kind.needs_disk(),
            other => *other == Policy::Knowing,
        };
        let base = Setup {
            has_disk: base.has_disk
                || self.emulate.is_some()
                || !self.ssd_size.is_empty()
                || policies.iter().any(needs_disk),
            emulate: self.emulate.or(base.emulate),
            readahead_pages: self.readahead.unwrap_or(base.readahead_pages),
            compress_bytes: self.compress.or(base.compress_bytes),
            compressed_page_bytes: self.compress_ratio.or(base.compressed_page_bytes),
            bound_thousandths: self.qos.or(base.bound_thousandths),
            prefetch: self.tuning.prefetch.or(base.prefetch),
            replacement: self.tuning.replacement.or(base.replacement),
            tuning: self.tuning.over(base.tuning),
            ..base
        };
        let mut setups = Vec::new();
        for &memory_bytes in &memories {
            for &ssd_bytes in &ssds {
                setups.extend(policies.iter().map(|&policy| Setup {
                    policy,
                    memory_bytes,
                    ssd_bytes,
                    ..base.clone()
                }));
            }
        }
        Ok(setups)
    }
}
