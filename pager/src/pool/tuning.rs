//! The options that vary a policy, which a pool and replay share.

use clap::Args;
use hybridswap_core::policy::{MigrationKind, PrefetchKind, ReplacementKind, Selection, Tuning};

use super::named;

#[derive(Args, Clone, Copy, Debug, Default)]
pub struct TuningOptions {
    /// What is read before a fault asks for it [default: the policy's own]
    #[arg(
        long,
        env = "HYBRIDSWAP_PREFETCH",
        value_name = "NAME",
        ignore_case = true
    )]
    #[arg(value_parser = named(PrefetchKind::ALL, PrefetchKind::name))]
    pub prefetch: Option<PrefetchKind>,

    /// What chooses the pages that leave memory [default: the policy's own]
    #[arg(
        long,
        env = "HYBRIDSWAP_REPLACEMENT",
        value_name = "NAME",
        ignore_case = true
    )]
    #[arg(value_parser = named(ReplacementKind::ALL, ReplacementKind::name))]
    pub replacement: Option<ReplacementKind>,

    /// Whether a page that moves between devices is taken from memory if it is there [default:
    /// aware]
    #[arg(
        long,
        env = "HYBRIDSWAP_MIGRATION",
        value_name = "KIND",
        ignore_case = true
    )]
    #[arg(value_parser = named(MigrationKind::ALL, MigrationKind::name))]
    migration: Option<MigrationKind>,

    /// How the policy mining chooses pages for the SSD [default: informed]
    #[arg(
        long,
        env = "HYBRIDSWAP_SELECTION",
        value_name = "NAME",
        ignore_case = true
    )]
    #[arg(value_parser = named(Selection::ALL, Selection::name))]
    selection: Option<Selection>,

    /// For the chances of the policy hypro [default: 0]
    #[arg(
        long,
        env = "HYBRIDSWAP_SEED",
        value_name = "NUMBER",
        allow_negative_numbers = true
    )]
    seed: Option<u64>,

    /// How much the policy hybrid may slow a program down to spare the SSD [default: 3%]
    #[arg(long, env = "HYBRIDSWAP_DISK_ALLOWANCE", value_name = "PERCENT")]
    #[arg(value_parser = parse_allowance, allow_hyphen_values = true)]
    pub disk_allowance: Option<u32>,
}

/// In thousandths.
#[expect(clippy::cast_possible_truncation, reason = "it is at most 1000")]
pub fn parse_allowance(text: &str) -> Result<u32, &'static str> {
    let text = text.trim();
    match text
        .strip_suffix('%')
        .map(|own| own.trim_end().parse::<f64>())
    {
        Some(Ok(percent @ 0.0..=100.0)) => Ok((percent * 10.0).round() as u32),
        None if text == "0" => Ok(0),
        _ => Err("give a share of the run time from 0% to 100%, with its sign, such as 10%"),
    }
}

impl TuningOptions {
    /// `base`, with what was given instead.
    pub fn over(self, base: Tuning) -> Tuning {
        Tuning {
            migration: self.migration.unwrap_or(base.migration),
            selection: self.selection.unwrap_or(base.selection),
            seed: self.seed.unwrap_or(base.seed),
            disk_allowance: self.disk_allowance.or(base.disk_allowance),
        }
    }

    pub fn arguments(self) -> impl Iterator<Item = String> {
        let arguments = [
            (self.prefetch).map(|kind| format!("--prefetch={}", kind.name())),
            (self.replacement).map(|kind| format!("--replacement={}", kind.name())),
            (self.migration).map(|kind| format!("--migration={}", kind.name())),
            (self.selection).map(|selection| format!("--selection={}", selection.name())),
            self.seed.map(|seed| format!("--seed={seed}")),
            (self.disk_allowance).map(|own| format!("--disk-allowance={}%", f64::from(own) / 10.0)),
        ];
        arguments.into_iter().flatten()
    }
}
