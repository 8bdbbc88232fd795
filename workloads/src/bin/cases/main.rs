//! One self-checking case for each way of using memory. Each acts on pages that are paged out at
//! the time, and exits 1 if it then finds a wrong byte.

mod advice;
mod allocation;
mod confinement;
mod foreign;
mod fork;
mod futexes;
mod guest;
mod io;
mod mapping;
mod paging;
mod process;
mod processors;
mod refused;
mod threads;

use std::process::{Command, ExitCode};
use std::sync::LazyLock;

use clap::Parser;
use hybridswap_workloads::{child, size};

type Case = (&'static str, fn());

/// Lists functions by their names.
macro_rules! cases {
    ($($case:ident),* $(,)?) => {
        pub const CASES: &[crate::Case] = &[$((stringify!($case), $case)),*];
    };
}
use cases;

#[derive(Parser)]
struct Options {
    /// The case to run. Without one, the cases are listed
    case: Option<String>,
    /// How much other memory to touch to push pages out. It must exceed the budget
    #[arg(long, default_value = "20M", value_parser = size::parse)]
    ballast: usize,
    /// There is no pager, so do not insist that pages leave memory
    #[arg(long)]
    native: bool,
}

static OPTIONS: LazyLock<Options> = LazyLock::new(Options::parse);

/// This program again, with the same options, for another case.
fn command_for(case: &str) -> Command {
    let mut command = Command::new(std::env::current_exe().expect("/proc is mounted"));
    command.args([case, "--ballast", &OPTIONS.ballast.to_string()]);
    command.args(OPTIONS.native.then_some("--native"));
    command
}

/// For a case that this machine cannot run.
fn skip(reason: &str) {
    eprintln!("SKIPPED: {reason}");
}

fn main() -> ExitCode {
    child::exit_on_panic();
    let groups = [
        advice::CASES,
        allocation::CASES,
        foreign::CASES,
        fork::CASES,
        io::CASES,
        mapping::CASES,
        process::CASES,
        processors::CASES,
        threads::CASES,
        futexes::CASES,
        refused::CASES,
        guest::CASES,
        confinement::CASES,
    ];
    let mut all = groups.into_iter().flatten();
    let Some(wanted) = &OPTIONS.case else {
        all.for_each(|(name, _)| println!("{name}"));
        return ExitCode::SUCCESS;
    };
    let Some((_, case)) = all.find(|(name, _)| name == wanted) else {
        eprintln!("cases: there is no case {wanted:?}\n  run it without arguments for a list");
        return ExitCode::from(2);
    };
    case();
    ExitCode::SUCCESS
}
