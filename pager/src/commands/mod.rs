//! The command line. Each subcommand has a file of its own.

mod attach;
mod choice;
mod compare;
mod core;
mod doctor;
mod failure;
mod follow;
mod kills;
mod log;
mod output;
mod pager;
mod replay;
mod run;
mod serve;
mod table;
mod target;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::{ArgMatches, Args, CommandFactory, FromArgMatches, Parser};
use hybridswap_protocol::arguments::parse_or_exit;

use crate::launch::shim;
use failure::{Failure, OWN_FAILURE, Outcome};

/// Run a program within a memory budget, swapping to an SSD and a disk
#[derive(Parser)]
#[command(name = "hybridswap", version, max_term_width = 100)]
enum Subcommand {
    Run(run::Run),
    Serve(serve::Serve),
    Attach(attach::Attach),
    Detach(attach::Detach),
    Core(core::Core),
    Compare(compare::Compare),
    Replay(replay::Replay),
    Doctor(doctor::Doctor),
    /// Print the path of the library that pages a program through LD_PRELOAD
    ///
    /// The program then takes its options from HYBRIDSWAP_* variables:
    /// LD_PRELOAD=$(hybridswap preload-path) HYBRIDSWAP_MEMORY=128M COMMAND...
    PreloadPath,
    #[command(hide = true)]
    Pager(pager::Pager),
    #[command(hide = true)]
    Trial,
}

/// The whole command line, from which the manual pages and the completions are made.
pub fn definition() -> clap::Command {
    Subcommand::command()
}

pub fn main() -> ExitCode {
    let matches = parse_or_exit(definition(), OWN_FAILURE);
    exit_status(dispatch(&matches)).into()
}

/// `hybridswap pager`, in the executable of a program that links the library.
pub(crate) fn own_pager_main() -> u8 {
    let command = pager::Pager::augment_args(clap::Command::new("hybridswap"));
    let matches = parse_or_exit(command, OWN_FAILURE);
    exit_status(log::start().and_then(|()| pager::Pager::from_arg_matches(&matches)?.execute()))
}

fn exit_status(outcome: Outcome) -> u8 {
    outcome.unwrap_or_else(|failure| {
        log::say(&failure.message);
        failure.status
    })
}

fn dispatch(matches: &ArgMatches) -> Outcome {
    log::start()?;
    let own_matches = matches.subcommand().map_or(matches, |(_, own)| own);
    match Subcommand::from_arg_matches(matches)? {
        Subcommand::Run(run) => run.execute(own_matches),
        Subcommand::Serve(serve) => serve.execute(),
        Subcommand::Attach(attach) => attach.execute(own_matches),
        Subcommand::Detach(detach) => detach.execute(),
        Subcommand::Core(core) => core.execute(),
        Subcommand::Compare(compare) => compare.execute(own_matches),
        Subcommand::Replay(replay) => replay.execute(),
        Subcommand::Doctor(doctor) => doctor.execute(own_matches),
        Subcommand::Trial => doctor::trial::fill_and_check(),
        Subcommand::PreloadPath => print_preload_path(),
        Subcommand::Pager(pager) => pager.execute(),
    }
}

fn print_preload_path() -> Outcome {
    let mut line = shim::install()?.into_os_string().into_encoded_bytes();
    line.push(b'\n');
    let printed = io::stdout().write_all(&line);
    printed.map_err(|error| Failure::new(format!("cannot print the path: {error}")))?;
    Ok(0)
}
