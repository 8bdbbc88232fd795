//! `hybridswap doctor`.

mod checks;
pub mod trial;

use std::io::{self, Write};

use clap::builder::styling::{AnsiColor, Style};
use clap::{ArgMatches, Args};
use hybridswap_protocol::text::printable_lines;

use super::choice::PoolChoice;
use super::failure::Outcome;

/// Check that `run` will work here, and say how to cure what would stop it
///
/// It checks the kernel, your rights, the system calls and the swap devices, measures the devices,
/// and pages a program that has threads and a child. Give it the options that you mean to give `run`. The exit status is 0 if `run` will
/// work, and 1 if not.
#[derive(Args)]
pub struct Doctor {
    #[command(flatten)]
    choice: PoolChoice,
}

/// The text of a note or a failure has its cure on further, indented lines.
pub enum Finding {
    Ok(String),
    /// `run` works, but could work better.
    Note(String),
    Failure(String),
}

impl<E: std::fmt::Display> From<Result<String, E>> for Finding {
    fn from(result: Result<String, E>) -> Self {
        result.map_or_else(|error| Self::Failure(error.to_string()), Self::Ok)
    }
}

impl Doctor {
    pub fn execute(self, matches: &ArgMatches) -> Outcome {
        let options = &self.choice.options;
        let pool = self.choice.pool_to_join(matches)?;
        let mut sheet = Sheet::default();
        if let Some(name) = pool {
            for (subject, finding) in checks::pool(name) {
                sheet.record(subject, finding);
            }
        } else {
            sheet.record("kernel", checks::kernel(options));
            sheet.record("rights", checks::rights());
            for finding in checks::calls() {
                sheet.record("calls", finding);
            }
            sheet.record("io_uring", checks::io_uring());
            sheet.record("memory", checks::memory(options));
            for (subject, finding) in checks::devices(options) {
                sheet.record(subject, finding);
            }
        }
        sheet.record("library", checks::library());
        if !sheet.failed {
            sheet.record("paging", trial::page(pool, options));
        }
        let verdict = if sheet.failed {
            "will not work yet"
        } else {
            "will work"
        };
        print(&format!("hybridswap run {verdict}."));
        Ok(sheet.failed.into())
    }
}

/// Prints findings as they come, since measuring a slow device takes a while.
#[derive(Default)]
struct Sheet {
    failed: bool,
}

impl Sheet {
    fn record(&mut self, subject: &str, finding: Finding) {
        self.failed |= matches!(finding, Finding::Failure(_));
        let (mark, colour, text) = match finding {
            Finding::Ok(text) => ("ok", AnsiColor::Green, text),
            Finding::Note(text) => ("note", AnsiColor::Yellow, text),
            Finding::Failure(text) => ("FAIL", AnsiColor::Red, text),
        };
        let style = Style::new().fg_color(Some(colour.into())).bold();
        let text = printable_lines(&text).replace('\n', &format!("\n{:16}", ""));
        print(&format!("{style}{mark:6}{style:#}{subject:10}{text}"));
    }
}

/// Keeps colours only on a terminal, and never under `NO_COLOR`.
fn print(line: &str) {
    // With nobody reading, the exit status still gives the verdict.
    let _ = writeln!(anstream::AutoStream::auto(io::stdout()), "{line}");
}
