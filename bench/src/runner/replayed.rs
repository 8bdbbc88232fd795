//! Records a piece of work once in a session, and replays it under a pool's settings.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::Result;
use hybridswap_core::stats::Stats;
use hybridswap_tests::built;

use super::programs::Programs;
use super::{pool, supervise};
use crate::case::{PoolSetup, Work};
use crate::measurement::Measurement;

pub fn run(
    programs: &mut Programs,
    work: &Work,
    pool: &PoolSetup,
    budget_bytes: u64,
    scratch: &Path,
) -> Result<Measurement> {
    let trace = scratch.join(format!("{work}-{budget_bytes}.trace"));
    if !trace.exists() {
        let unfinished = trace.with_extension("unfinished");
        let options = [
            format!("--memory={}K", budget_bytes >> 10),
            format!("--ssd={}", scratch.display()),
            format!("--record={}", unfinished.display()),
            "--compress=0".to_owned(),
        ];
        pool::run(programs.launch(work)?, pool, &options, budget_bytes)?;
        fs::rename(unfinished, &trace)?;
    }
    let mut replay = Command::new(built("hybridswap"));
    replay
        .args([
            "replay",
            "--json",
            "--ssd-size=1T",
            "--policy",
            &pool.policy,
        ])
        .args(pool.profile.iter().map(|own| format!("--emulate={own}")))
        .args(&pool.options)
        .arg(trace);
    let stats: Stats = serde_json::from_slice(&supervise::tool(&mut replay)?)?;
    Ok(pool::with_totals(Measurement {
        seconds: stats.elapsed_seconds,
        pool: stats,
        ..Measurement::default()
    }))
}
