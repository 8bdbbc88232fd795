//! Small cases to judge a change by. Each runs in a cgroup's limit, under each variant in turn.

use std::fs;
use std::num::NonZeroUsize;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, ensure};

use crate::case::{Case, Limit, Manager, Swapper, Variant, Work};
use crate::measurement::{MEBIBYTE, Measurement};
use crate::plan::{admits, check_names};
use crate::report::Unit::{Count, Decimal, Times};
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
    /// Only these cases
    #[arg(long, value_name = "CASES", value_delimiter = ',')]
    only: Vec<String>,
    /// What to measure: another `hybridswap`, pool options, or both [default: this build, no flags]
    #[arg(long, value_name = "[BINARY] [OPTIONS]", allow_hyphen_values = true)]
    variant: Option<Variant>,
    /// A further variant to compare it with; may be repeated
    #[arg(long, value_name = "[BINARY] [OPTIONS]", allow_hyphen_values = true)]
    against: Vec<Variant>,
    /// Runs of each case
    #[arg(long, value_name = "COUNT", default_value = "1")]
    repeats: NonZeroUsize,
    /// Repeat the native runs, which are otherwise kept from earlier sessions
    #[arg(long)]
    fresh: bool,
    /// List the cases, and run nothing
    #[arg(long)]
    list: bool,
    #[command(flatten)]
    places: Places,
}

fn cases() -> Vec<(Work, Limit)> {
    let job = |name| (Work::job(name), Limit::PercentOfPeak(50, Work::job(name)));
    let pattern = |(name, arguments)| {
        let work = Work::pattern(name, format!("--size 160M {arguments}"));
        (work, Limit::Mebibytes(80))
    };
    let patterns = [
        (
            "read",
            "--order sequential --records --read-only --passes 5",
        ),
        ("records", "--order random --records --passes 3"),
        (
            "records-4",
            "--order random --records --passes 3 --threads 4",
        ),
        ("random", "--order random --passes 2"),
        ("hot", "--order hot --passes 4"),
        ("rewrite", "--order sequential --passes 4"),
    ];
    let jobs = ["sqlite", "redis", "sort", "python", "imagemagick"].map(job);
    let builds = ["make-j1", "make-j2"].map(|name| (Work::job(name), Limit::one_compiler()));
    [&jobs[..], &patterns.map(pattern), &builds].concat()
}

pub fn run(options: &Options, output: &Path) -> Result<ExitCode> {
    let mut cases = cases();
    check_names(
        "case",
        &options.only,
        cases.iter().map(|(work, _)| work.name()).collect(),
    )?;
    cases.retain(|(work, _)| admits(&options.only, work.name()));
    if options.list {
        cases.iter().for_each(|(work, _)| println!("{work}"));
        return Ok(ExitCode::SUCCESS);
    }
    ensure!(
        !options.places.has_real_devices(),
        "these cases use no device models\n  give the devices as pool options: --variant '--ssd PATH'"
    );
    let mut variants = vec![options.variant.clone().unwrap_or_default()];
    variants.extend_from_slice(&options.against);
    for binary in variants
        .iter()
        .filter_map(|variant| variant.binary.as_ref())
    {
        ensure!(
            binary.is_file(),
            "there is no binary {binary:?}\n  give the path of a hybridswap"
        );
    }
    fs::create_dir_all(output).with_context(|| format!("cannot make {}", output.display()))?;
    let mut session = Session {
        runner: Runner::new(&options.places, SETUP, output)?,
        results: Results {
            experiment: "cases".to_owned(),
            setup: SETUP,
            machine: machine::describe(&options.places.scratch)?,
            samples: Vec::new(),
        },
    };
    for _ in 0..options.repeats.get() {
        for (work, limit) in &cases {
            for variant in &variants {
                let case = work.within(limit, Swapper::Hybridswap(variant.clone()));
                session.runner.check_rights(&case)?;
                if let Some(native) = case.prerequisite() {
                    session.recall_or_measure(&native, options.fresh)?;
                }
                session.measure(&case)?;
            }
        }
    }
    let results = &session.results;
    results.save(&results.file_in(output))?;
    println!("\n{}", table(results, &cases, &variants));
    let has_failed = results.samples.iter().any(|sample| sample.outcome.is_err());
    Ok(ExitCode::from(u8::from(has_failed)))
}

struct Session {
    runner: Runner,
    results: Results,
}

impl Session {
    fn measure(&mut self, case: &Case) -> Result<()> {
        eprint!("{case}: ");
        let outcome = self.runner.measure(case, &self.results);
        interrupt::check().inspect_err(|_| eprintln!())?;
        match &outcome {
            Ok(run) => eprintln!("{run}"),
            Err(cause) => eprintln!("FAILED: {cause:#}"),
        }
        self.add(case, outcome.map_err(|cause| format!("{cause:#}")));
        Ok(())
    }

    fn add(&mut self, case: &Case, outcome: Result<Measurement, String>) {
        self.results.samples.push(Sample {
            case: case.clone(),
            build: self.runner.build(),
            outcome,
        });
    }

    /// A native run is kept with the job's inputs, so that it goes when they do.
    fn recall_or_measure(&mut self, native: &Case, fresh: bool) -> Result<()> {
        if self.results.has_tried(native) {
            return Ok(());
        }
        let file = self
            .runner
            .job_folder(native.work.name())?
            .join("native.json");
        let saved = fs::read(&file).ok().filter(|_| !fresh);
        if let Some(run) = saved.and_then(|text| serde_json::from_slice(&text).ok()) {
            self.add(native, Ok(run));
            return Ok(());
        }
        self.measure(native)?;
        if let Some(run) = self.results.latest(native) {
            fs::write(file, serde_json::to_vec(run)?)?;
        }
        Ok(())
    }
}

fn table(results: &Results, cases: &[(Work, Limit)], variants: &[Variant]) -> Table {
    let mut table = Table::new(
        "Times are in seconds and sizes in MiB. CPU time includes the pager's.",
        &[
            "case",
            "variant",
            "limit",
            "native",
            "time",
            "over first",
            "CPU",
            "pager",
            "major",
            "minor",
            "written",
            "read",
            "compressed",
        ],
    );
    for (work, limit) in cases {
        let under = |variant: &Variant| work.within(limit, Swapper::Hybridswap(variant.clone()));
        for variant in variants {
            let case = under(variant);
            let cell =
                |figure: fn(&Measurement) -> f64, unit| results.values(&case, figure).cell(unit);
            table.row([
                label(work),
                label(variant),
                cell(Measurement::limit_mebibytes, Count),
                results.time_cell(&work.under(Manager::Native)),
                results.time_cell(&case),
                results
                    .ratio(&case, &under(&variants[0]), Measurement::seconds)
                    .cell(Times),
                cell(|run| run.own_cpu_seconds, Decimal),
                cell(|run| run.pool.pager_cpu_seconds, Decimal),
                cell(Measurement::major_faults, Count),
                cell(|run| run.pool.counters.minor_faults as f64, Count),
                cell(Measurement::mebibytes_written, Count),
                cell(|run| run.bytes_read as f64 / MEBIBYTE, Count),
                cell(
                    |run| run.pool.counters.compressed_bytes as f64 / MEBIBYTE,
                    Count,
                ),
            ]);
        }
    }
    table
}
