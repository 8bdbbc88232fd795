//! What a run tells the user: notices, the closing summary, and the same as JSON.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use clap::Args;
use clap::builder::BoolishValueParser;
use hybridswap_core::stats::Stats;
use hybridswap_protocol::text::shown;

use super::failure::Failure;
use super::log::say;

#[derive(Args)]
pub struct Output {
    /// Write the statistics to this file, as JSON
    #[arg(long, env = "HYBRIDSWAP_REPORT", value_name = "FILE")]
    report: Option<PathBuf>,

    /// Print only warnings and errors
    #[arg(long, short, env = "HYBRIDSWAP_QUIET", value_parser = BoolishValueParser::new())]
    quiet: bool,
}

impl Output {
    pub fn notice(&self, message: &str) {
        if !self.quiet {
            say(message);
        }
    }

    pub fn is_quiet(&self) -> bool {
        self.quiet
    }

    pub fn open_report(&self) -> Result<Option<Report>, Failure> {
        self.report.as_deref().map(Report::create).transpose()
    }
}

/// The file for `--report`. It is opened before the run, so that a bad path wastes none.
pub struct Report {
    path: PathBuf,
    file: File,
    is_stream: bool,
}

impl Report {
    fn create(path: &Path) -> Result<Self, Failure> {
        // Appending keeps a program's output when the path is its stream, such as /dev/stderr.
        let is_stream = path.starts_with("/dev") && path.is_symlink();
        let mut options = File::options();
        options
            .write(true)
            .create(true)
            .append(is_stream)
            .truncate(!is_stream);
        let file = options
            .open(path)
            .map_err(|error| cannot_write(path, &error))?;
        let path = path.to_owned();
        Ok(Self {
            path,
            file,
            is_stream,
        })
    }

    pub fn write(mut self, stats: &Stats) -> Result<(), Failure> {
        let json = serde_json::to_string_pretty(stats)? + "\n";
        if !self.is_stream {
            // A `run` within this one may have had the same file from a variable.
            let _ = self.file.set_len(0);
        }
        let written = self.file.write_all(json.as_bytes());
        written.map_err(|error| cannot_write(&self.path, &error))
    }
}

fn cannot_write(path: &Path, error: &std::io::Error) -> Failure {
    Failure::new(format!(
        "cannot write the report to {}: {error}\n  \
         give --report a file in a folder that you may write to",
        shown(path)
    ))
}
