//! Runs seeded sequences of memory calls, and prints what a program could see of each.
//!
//! The transcript must be the same natively and paged. Each line starts with its seed, so
//! `differential 77` prints the calls of seed 77. Addresses and lengths count pages of the
//! sequence's own arena. Standard error gets how often each kind of call met a page that was out.

mod arena;
mod batch;
mod choose;
mod invoke;
mod joining;
mod perform;
mod pressure;
mod record;
mod step;

use std::io::{self, Write};
use std::ops::Range;

use clap::Parser;
use hybridswap_workloads::child;

use batch::{BATCH, Laboratory};
use step::Kind;

#[derive(Parser)]
pub struct Options {
    /// One seed, or FIRST..END
    #[arg(value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// Do not wait for pages to leave, since nothing pages this process
    #[arg(long)]
    native: bool,
    /// Seconds after which sequences that have not ended count as hung
    #[arg(long, default_value_t = 30)]
    patience: u32,
    /// Leave out these kinds of step
    #[arg(long, value_delimiter = ',')]
    without: Vec<Kind>,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, std::num::ParseIntError> {
    Ok(match text.split_once("..") {
        Some((first, end)) => first.parse()?..end.parse()?,
        None => text.parse().map(|seed: u64| seed..seed.saturating_add(1))?,
    })
}

fn main() -> io::Result<()> {
    child::exit_on_panic();
    let options = Options::parse();
    let laboratory = Laboratory::new(&options)?;
    let mut first = options.seeds.start;
    while first < options.seeds.end {
        let end = (first + 1).next_multiple_of(BATCH).min(options.seeds.end);
        io::stdout().write_all(laboratory.transcripts(first..end).as_bytes())?;
        first = end;
    }
    eprint!("{}", laboratory.tally);
    Ok(())
}
