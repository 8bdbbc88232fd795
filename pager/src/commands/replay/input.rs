//! The trace's file, with a progress bar on a terminal.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use hybridswap_protocol::text::shown;
use hybridswap_replay::{Event, ReadError, Setup, Trace};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

use crate::commands::failure::Failure;

pub struct Input {
    name: String,
    trace: Trace,
    progress: ProgressBar,
}

impl Input {
    pub fn open(path: &Path, quiet: bool) -> Result<Self, Failure> {
        let name = match path == Path::new("-") {
            true => "standard input".to_owned(),
            false => shown(path),
        };
        let (reader, length) = reader(path).map_err(|error| refusal(&name, &error.into()))?;
        let progress = match quiet {
            true => ProgressBar::hidden(),
            false => progress_bar(length)?,
        };
        let trace = Trace::open(progress.wrap_read(reader));
        Ok(Self {
            trace: trace.map_err(|error| refusal(&name, &error))?,
            name,
            progress,
        })
    }

    pub fn recorded_setup(&self) -> Option<&Setup> {
        self.trace.recorded_setup()
    }

    pub fn read(&mut self, events: &mut Vec<Event>) -> Result<bool, Failure> {
        self.progress.tick();
        let more = self.trace.read(events);
        more.map_err(|error| refusal(&self.name, &error))
    }

    /// Returns a warning if the trace was not whole.
    pub fn close(self) -> Option<String> {
        self.progress.finish_and_clear();
        let place = self.trace.cut_off()?;
        Some(format!(
            "{} is cut off at {place}, and was replayed as far as it goes",
            self.name
        ))
    }
}

/// With its length, unless it is a stream.
fn reader(path: &Path) -> io::Result<(Box<dyn Read>, Option<u64>)> {
    if path == Path::new("-") {
        return Ok((Box::new(io::stdin()), None));
    }
    let file = File::open(path)?;
    let metadata = file.metadata()?;
    Ok((Box::new(file), metadata.is_file().then_some(metadata.len())))
}

fn progress_bar(length: Option<u64>) -> Result<ProgressBar, Failure> {
    let (bar, template) = match length {
        Some(length) => (
            ProgressBar::new(length),
            "{wide_bar} {percent:>3}% {eta:>4}",
        ),
        None => (ProgressBar::no_length(), "{spinner} {bytes} {elapsed}"),
    };
    let bar = bar.with_style(ProgressStyle::with_template(template)?);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}

fn refusal(name: &str, error: &ReadError) -> Failure {
    Failure::new(format!("cannot replay {name}: {error}"))
}
