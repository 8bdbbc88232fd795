//! Touches pages in a chosen order, checks every byte of each, and reports how long it stalled.

mod clock;
mod order;

use std::process::{self, ExitCode};
use std::time::{Duration, Instant};
use std::{io, thread};

use clap::Parser;
use hybridswap_workloads::page::{Content, PAGE_BYTES, Page};
use hybridswap_workloads::size;
use memmap2::MmapMut;
use serde::Serialize;

use clock::StallClock;
use order::{Order, Walk};

/// Fills memory, makes passes over it, and prints its timing as JSON. Exits 1 on a wrong byte.
#[derive(Parser)]
struct Options {
    #[arg(long, default_value = "128M", value_parser = size::parse)]
    size: usize,
    #[arg(long, value_enum, default_value = "sequential")]
    order: Order,
    /// Passes after the fill, each of as many touches as there are pages [default: 1, or no
    /// limit with --seconds]
    #[arg(long)]
    passes: Option<u64>,
    /// Check pages without rewriting them
    #[arg(long)]
    read_only: bool,
    /// Stop the passes after this long
    #[arg(long, value_parser = parse_seconds)]
    seconds: Option<Duration>,
    /// Compute for this many microseconds after each touch of a pass
    #[arg(long, default_value_t = 0)]
    work_us: u64,
    /// Divide the pages among this many threads
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    threads: u16,
    /// Use data that compresses about 6 to 1
    #[arg(long)]
    compressible: bool,
    /// Use data like a heap's small records, which compresses about 3 to 1
    #[arg(long, conflicts_with = "compressible")]
    records: bool,
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Also give the stall ratio of each whole second since the start
    #[arg(long)]
    timeline: bool,
    /// After the fill, say "filled" on standard error and wait for the end of standard input
    #[arg(long)]
    pause: bool,
}

fn parse_seconds(text: &str) -> Result<Duration, String> {
    let seconds = text
        .parse()
        .ok()
        .and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.ok_or_else(|| "expected a number of seconds".to_owned())
}

/// With several threads, times and ratios other than `elapsed_seconds` are means over them.
#[derive(Serialize)]
struct Report {
    elapsed_seconds: f64,
    fill_seconds: f64,
    /// Touches in the passes.
    touches: u64,
    /// Over the whole run.
    stall_ratio: f64,
    /// Over the passes alone.
    pass_stall_ratio: f64,
    #[serde(skip_serializing_if = "Option::is_none")]
    timeline: Option<Vec<f64>>,
}

/// What one thread did.
struct Outcome {
    clock: StallClock,
    touches: u64,
    fill_time: Duration,
    fill_stall: Duration,
    total_time: Duration,
}

/// Fills and then passes over one thread's share, whose first page has the number `first`.
fn exercise(options: &Options, first: usize, pages: &mut [Page], start: Instant) -> Outcome {
    let content = |page: usize, version: u32| {
        let content = Content::new(first + page, options.seed << 32 | u64::from(version));
        if options.compressible {
            content.compressible()
        } else if options.records {
            content.records()
        } else {
            content
        }
    };
    let mut walk = Walk::new(options.order, pages.len(), options.seed ^ first as u64);
    let mut versions = vec![0_u32; pages.len()];
    let mut clock = StallClock::new(start);

    for step in 0..pages.len() {
        let page = walk.page_to_fill(step);
        clock.time(|| content(page, 0).write(&mut pages[page]));
    }
    if options.pause {
        eprintln!("filled");
        io::copy(&mut io::stdin(), &mut io::sink()).expect("standard input can be read");
    }
    let (fill_time, fill_stall) = (start.elapsed(), clock.stalled());

    let deadline = options.seconds.map(|seconds| start + fill_time + seconds);
    let passes = options
        .passes
        .unwrap_or(if deadline.is_some() { u64::MAX } else { 1 });
    let work = Duration::from_micros(options.work_us);
    let steps = 0..pages.len();
    let mut touches = 0;
    for step in (0..passes).flat_map(|_| steps.clone()) {
        let ((), now) = clock.time(|| {
            let page = walk.page_to_touch(step);
            let version = &mut versions[page];
            if let Err(mismatch) = content(page, *version).check(&pages[page]) {
                eprintln!(
                    "pattern: page {}, version {version}: {mismatch}",
                    first + page
                );
                process::exit(1);
            }
            if !options.read_only {
                *version = version.wrapping_add(1);
                content(page, *version).write(&mut pages[page]);
            }
        });
        touches += 1;
        while !work.is_zero() && now.elapsed() < work {}
        if deadline.is_some_and(|deadline| now >= deadline) {
            break;
        }
    }
    Outcome {
        clock,
        touches,
        fill_time,
        fill_stall,
        total_time: start.elapsed(),
    }
}

fn report(outcomes: &[Outcome], timeline: bool) -> Report {
    let mean = |part: &dyn Fn(&Outcome) -> Duration| {
        outcomes.iter().map(part).sum::<Duration>().as_secs_f64() / outcomes.len() as f64
    };
    let elapsed = outcomes
        .iter()
        .map(|outcome| outcome.total_time)
        .max()
        .unwrap_or_default();
    let (total, stalled) = (mean(&|o| o.total_time), mean(&|o| o.clock.stalled()));
    let (fill, fill_stall) = (mean(&|o| o.fill_time), mean(&|o| o.fill_stall));
    let in_second = |second: usize| {
        mean(&|o| {
            o.clock
                .stalled_by_second
                .get(second)
                .copied()
                .unwrap_or_default()
        })
    };
    Report {
        elapsed_seconds: elapsed.as_secs_f64(),
        fill_seconds: fill,
        touches: outcomes.iter().map(|outcome| outcome.touches).sum(),
        stall_ratio: stalled / total,
        pass_stall_ratio: (stalled - fill_stall) / (total - fill).max(f64::EPSILON),
        timeline: timeline.then(|| {
            (0..)
                .take_while(|&second| (second as u64) < elapsed.as_secs())
                .map(in_second)
                .collect()
        }),
    }
}

fn main() -> ExitCode {
    let options = &Options::parse();
    let mut memory = match MmapMut::map_anon(options.size.next_multiple_of(PAGE_BYTES)) {
        Ok(memory) => memory,
        Err(error) => {
            eprintln!("pattern: cannot map {} bytes: {error}", options.size);
            return ExitCode::from(2);
        }
    };
    let pages: &mut [Page] = memory.as_chunks_mut().0;
    let share = pages.len().div_ceil(options.threads.into());
    let (own_share, other_shares) = pages.split_at_mut(share);
    let start = Instant::now();
    let outcomes: Vec<Outcome> = thread::scope(|scope| {
        let threads: Vec<_> = (other_shares.chunks_mut(share).zip(1..))
            .map(|(pages, index)| {
                scope.spawn(move || exercise(options, index * share, pages, start))
            })
            .collect();
        let own = exercise(options, 0, own_share, start);
        let others = threads
            .into_iter()
            .map(|thread| thread.join().expect("a thread panicked"));
        others.chain([own]).collect()
    });
    let report = report(&outcomes, options.timeline);
    println!(
        "{}",
        serde_json::to_string(&report).expect("numbers serialise")
    );
    ExitCode::SUCCESS
}
