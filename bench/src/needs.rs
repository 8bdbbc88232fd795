//! Holds what a run says of its need against the native peak, and its forecast against a real run.

use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use hybridswap_workloads::jobs::JOBS;

use crate::case::{Case, Limit, Manager, Swapper, Variant, Work};
use crate::measurement::{MEBIBYTE, Measurement};
use crate::plan::check_names;
use crate::report::Unit::{Change, Count, Decimal};
use crate::report::{Table, label};
use crate::results::{Results, Sample, Setup};
use crate::runner::{Places, Runner};
use crate::{interrupt, machine};

const SETUP: Setup = Setup {
    quick: true,
    real_devices: false,
};

#[derive(clap::Args)]
pub struct Options {
    /// The jobs to run, in their small forms
    #[arg(long, value_name = "JOBS", value_delimiter = ',')]
    #[arg(default_value = "sqlite,redis,sort,python,node,duckdb,imagemagick")]
    only: Vec<String>,
    /// Runs of each case
    #[arg(long, value_name = "COUNT", default_value = "1")]
    repeats: NonZeroUsize,
    #[command(flatten)]
    places: Places,
}

/// Natively, in half of the native peak, and in three quarters.
fn cases(name: &str) -> [Case; 3] {
    let work = Work::job(name);
    let within = |percent| {
        let limit = Limit::PercentOfPeak(percent, work.clone());
        work.within(&limit, Swapper::Hybridswap(Variant::default()))
    };
    [work.under(Manager::Native), within(50), within(75)]
}

pub fn run(options: &Options, output: &Path) -> Result<ExitCode> {
    check_names(
        "job",
        &options.only,
        JOBS.iter().map(|job| job.name).collect(),
    )?;
    fs::create_dir_all(output).with_context(|| format!("cannot make {}", output.display()))?;
    let mut runner = Runner::new(&options.places, SETUP, output)?;
    let mut results = Results {
        experiment: "needs".to_owned(),
        setup: SETUP,
        machine: machine::describe(&options.places.scratch)?,
        samples: Vec::new(),
    };
    let round: Vec<_> = options.only.iter().flat_map(|name| cases(name)).collect();
    round
        .iter()
        .try_for_each(|case| runner.check_rights(case))?;
    for case in round
        .iter()
        .cycle()
        .take(round.len() * options.repeats.get())
    {
        let outcome = runner.measure(case, &results);
        interrupt::check()?;
        let outcome = outcome.map_err(|cause| format!("{cause:#}"));
        let account = outcome.as_ref().map(ToString::to_string);
        eprintln!(
            "{case}: {}",
            account.unwrap_or_else(|cause| format!("FAILED: {cause}"))
        );
        results.samples.push(Sample {
            case: case.clone(),
            build: runner.build(),
            outcome,
        });
    }
    results.save(&results.file_in(output))?;
    println!("\n{}", table(&results, &options.only));
    let has_failed = round.iter().any(|case| results.has_failed(case));
    Ok(ExitCode::from(u8::from(has_failed)))
}

fn table(results: &Results, names: &[String]) -> Table {
    let mut table = Table::new(
        "Times are in seconds and sizes in MiB. Each estimate comes from the run in the other limit.",
        &[
            "job",
            "native peak",
            "limit",
            "needed",
            "off by",
            "time",
            "estimated",
            "off by",
        ],
    );
    for name in names {
        let [native, half, most] = cases(name);
        let peak = results.values(&native, Measurement::peak_mebibytes);
        for (case, other) in [(&half, &most), (&most, &half)] {
            let limit = results.latest(case).map_or(0, |run| run.limit_bytes);
            let needed = results.values(case, |run| run.pool.needed_bytes as f64 / MEBIBYTE);
            let time = results.values(case, Measurement::seconds);
            let estimated = results.values(other, |run| {
                let forecast = run.pool.forecast.as_ref();
                forecast
                    .and_then(|own| own.seconds_in(limit))
                    .unwrap_or(f64::NAN)
            });
            let error = |ratio: f64| 100.0 * (ratio - 1.0);
            table.row([
                label(name),
                peak.cell(Count),
                results
                    .values(case, Measurement::limit_mebibytes)
                    .cell(Count),
                needed.cell(Count),
                needed.over(&peak).map(error).cell(Change),
                time.cell(Decimal),
                estimated.cell(Decimal),
                estimated.over(&time).map(error).cell(Change),
            ]);
        }
    }
    table
}
