//! `hybridswap replay`.

mod input;
mod plot;
mod room;
mod setups;
mod table;

use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::{Args, ValueHint};
use hybridswap_protocol::text::shown;
use hybridswap_replay::{Outcome as Replayed, Run, feed_all};

use super::failure::{Failure, Outcome};
use super::log::say;
use input::Input;
use setups::Choices;

/// Replay a trace on device models, under any policies and sizes
///
/// A trace is a file from `run --record`, or one in the ARC or the MSR Cambridge format. It may be
/// packed with gzip or zstd. Settings that are not given are those of the recorded run.
#[derive(Args)]
pub struct Replay {
    /// The trace, or - for standard input
    #[arg(value_hint = ValueHint::FilePath)]
    trace: PathBuf,

    #[command(flatten)]
    choices: Choices,

    /// Print the statistics as JSON: an object for one run, a list for several
    #[arg(long)]
    json: bool,

    /// Also draw misses against memory, as SVG
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,

    /// Show no progress
    #[arg(long, short)]
    quiet: bool,
}

impl Replay {
    pub fn execute(self) -> Outcome {
        let mut input = Input::open(&self.trace, self.quiet)?;
        let setups = self.choices.setups(input.recorded_setup())?;
        let runs = setups.into_iter().map(Run::new);
        let mut runs = runs.collect::<Result<Vec<_>, _>>()?;
        if let Some(path) = &self.plot {
            check_plot_file(path)?;
        }
        let (room, mut events, mut count) = (room::Room::measure(), Vec::new(), 0);
        while input.read(&mut events)? {
            room.check(count)?;
            count += events.len();
            feed_all(&mut runs, &events)?;
        }
        let outcomes: Result<Vec<_>, _> = runs.into_iter().map(Run::finish).collect();
        let outcomes = outcomes?;
        if let Some(warning) = input.close() {
            say(&format!("warning: {warning}"));
        }
        if let Some(path) = &self.plot {
            std::fs::write(path, plot::render(&outcomes)?)
                .map_err(|error| cannot_write(path, &error))?;
        }
        self.print(&outcomes)
    }

    fn print(&self, outcomes: &[Replayed]) -> Outcome {
        let text = match outcomes {
            [one] if self.json => serde_json::to_string_pretty(one)? + "\n",
            _ if self.json => serde_json::to_string_pretty(outcomes)? + "\n",
            _ => table::render(outcomes),
        };
        match io::stdout().write_all(text.as_bytes()) {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
                Err(Failure::new(format!("cannot print the results: {error}")))
            }
            _ => Ok(0),
        }
    }
}

/// A bad path should waste no replay, and a slip should not overwrite a trace.
fn check_plot_file(path: &Path) -> Result<(), Failure> {
    let extension = path.extension().unwrap_or_default();
    if !extension.eq_ignore_ascii_case("svg") {
        return Err(Failure::new(format!(
            "cannot draw into {}: the plot is SVG\n  give --plot a name that ends in .svg",
            shown(path)
        )));
    }
    let opened = std::fs::File::options()
        .append(true)
        .create(true)
        .open(path);
    opened.map(drop).map_err(|error| cannot_write(path, &error))
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::new(format!(
        "cannot write the plot to {}: {error}\n  \
         give --plot a file in a folder that you may write to",
        shown(path)
    ))
}
