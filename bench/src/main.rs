//! HybridSwap's experiments. `docs/results.md` gives their method.
#![forbid(unsafe_code)]

mod case;
mod experiments;
mod floor;
mod interrupt;
mod machine;
mod measurement;
mod needs;
mod plan;
mod publish;
mod quick;
mod replay;
mod report;
mod results;
mod runner;
mod session;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use clap::{Parser, Subcommand};

use experiments::{disk, kernel, paper, placement, qos, throughput, wear};
use session::Options;

/// Runs HybridSwap's experiments, and writes JSON, Markdown tables and SVG plots.
#[derive(Parser)]
#[command(
    after_help = "Exits 0 when all has run, 1 if a run failed, and 3 if the time ran out. \
    A missed target shows in the tables, not in the status."
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    /// The folder for results
    #[arg(
        long,
        global = true,
        value_name = "FOLDER",
        default_value = "target/bench"
    )]
    output: PathBuf,
}

#[derive(Subcommand)]
enum Command {
    /// What a disk saves and costs, against the same pool with the SSD alone
    Disk(Options),
    /// How much of a rewrite `hybrid` sends to the disk, and its time against `ssd-only`
    Placement(Options),
    /// The data rate of a sequential rewrite against fio's, without emulation
    Throughput(Options),
    /// Whether stall bounds hold, and the SSD writes that looser ones save
    Qos(Options),
    /// The paper's tables and figures, beside its own numbers
    Paper(Options),
    /// Speed against the kernel's swap. Needs root, and turns on a swap file while it measures
    Kernel(Options),
    /// Small cases in cgroups, with counters beside times, to judge a change in a few minutes
    Quick(quick::Options),
    /// How near a run's account of its need, and of its time in other limits, comes to the truth
    Needs(needs::Options),
    /// The least that a fault can cost, under a pager that does nothing but serve it
    Floor(floor::Options),
    /// What compression and encryption cost and save, and what a second disk adds
    Wear(Options),
    /// The related papers' claims and all policies on traces, and how true and fast replay is
    Replay(replay::Options),
    /// Redraw the manual's tables and plots, with any full results in the output folder
    Publish {
        /// The page to refresh. Its data and plots go in a folder of the same name
        #[arg(long, value_name = "FILE", default_value = "docs/results.md")]
        page: PathBuf,
    },
}

fn execute(Arguments { command, output }: Arguments) -> Result<ExitCode> {
    let (experiment, options) = match command {
        Command::Disk(options) => (&disk::EXPERIMENT, options),
        Command::Placement(options) => (&placement::EXPERIMENT, options),
        Command::Throughput(options) => (&throughput::EXPERIMENT, options),
        Command::Qos(options) => (&qos::EXPERIMENT, options),
        Command::Paper(options) => (&paper::EXPERIMENT, options),
        Command::Kernel(options) => (&kernel::EXPERIMENT, options),
        Command::Wear(options) => (&wear::EXPERIMENT, options),
        Command::Quick(options) => {
            interrupt::catch()?;
            return quick::run(&options, &output);
        }
        Command::Needs(options) => {
            interrupt::catch()?;
            return needs::run(&options, &output);
        }
        Command::Floor(options) => return floor::run(&options).map(|()| ExitCode::SUCCESS),
        Command::Replay(options) => {
            interrupt::catch()?;
            return replay::run(&options, &output);
        }
        Command::Publish { page } => {
            return publish::refresh(&page, &output).map(|()| ExitCode::SUCCESS);
        }
    };
    interrupt::catch()?;
    session::run(experiment, &options, &output)
}

fn main() -> ExitCode {
    execute(Arguments::parse()).unwrap_or_else(|error| {
        eprintln!("hybridswap-bench: {error:#}");
        interrupt::status().unwrap_or(ExitCode::FAILURE)
    })
}
