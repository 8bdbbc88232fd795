//! The exact counters of every policy on seeded traces, in `pins.txt`.
//!
//! Moving code must leave them as they are. After a change of behaviour, run this test with
//! `UPDATE_PINS=1` and read the difference.

use std::fmt::Write;

use hybridswap_core::model::Profile;
use hybridswap_core::policy::{PrefetchKind, ReplacementKind};

use super::*;

const MEMORY_PAGES: u64 = 2048;
const PAGES: u64 = 5000;
const FILE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/traces/pins.txt");

fn writes(pages: impl IntoIterator<Item = u64>) -> Vec<Event> {
    let pages = pages.into_iter();
    pages.map(|page| touch(page, Access::Write)).collect()
}

/// Forwards, backwards, by a stride, and three times in one shuffled order.
fn loops() -> Vec<Event> {
    let mut shuffled: Vec<_> = (0..PAGES).collect();
    fastrand::Rng::with_seed(1).shuffle(&mut shuffled);
    [
        writes((0..PAGES).cycle().take(15_000)),
        reads((0..PAGES).rev()),
        reads((0..PAGES).map(|step| step * 3 % PAGES)),
        writes(shuffled.repeat(3)),
    ]
    .concat()
}

/// Short runs, three quarters of them in a hot fifth of the pages.
fn skewed() -> Vec<Event> {
    let mut random = fastrand::Rng::with_seed(2);
    let mut events = writes(0..PAGES);
    for _ in 0..8000 {
        let span = if random.u32(..4) > 0 {
            PAGES / 5
        } else {
            PAGES
        };
        let first = random.u64(..span);
        let run = first..first + random.u64(1..4);
        events.extend(if random.bool() {
            writes(run)
        } else {
            reads(run)
        });
    }
    events
}

/// A parent and its children, which scan, jump, move and drop their pages.
fn family() -> Vec<Event> {
    let mut random = fastrand::Rng::with_seed(3);
    let mut events = writes(0..PAGES / 2);
    for round in 0..6 {
        let child = 1 + round % 2;
        events.push(Event::Fork { space: 0, child });
        for step in 0..1500 {
            let accesses = [Access::Read, Access::Read, Access::Write, Access::Fill];
            for (space, page) in [(0, random.u64(..PAGES / 2)), (child, step)] {
                events.push(Event::Touch {
                    space,
                    page,
                    access: accesses[random.usize(..31) / 10],
                    think: 5000,
                });
            }
        }
        let (space, first) = (round % 3, random.u64(..PAGES / 4));
        let (from, to) = (first..first + 300, first + 700);
        events.push(Event::Remap { space, from, to });
        let pages = to + 200..to + 400;
        events.push(Event::Discard { space, pages });
    }
    events
}

fn cases() -> [(&'static str, Vec<Event>, Setup); 6] {
    let plain = setup("hybrid", MEMORY_PAGES);
    let small_ssd = Setup {
        ssd_bytes: Some(1000 * PAGE_SIZE as u64),
        emulate: Some(Profile::Paper),
        ..plain.clone()
    };
    let compressing = Setup {
        compress_bytes: Some(plain.memory_bytes / 4),
        compressed_page_bytes: Some(1500),
        ..plain.clone()
    };
    let limited = Setup {
        ssd_write_limit: Some(4 << 20),
        emulate: Some(Profile::Nvme),
        ..plain.clone()
    };
    [
        ("loops", loops(), plain.clone()),
        ("loops-compressed", loops(), compressing.clone()),
        ("skewed-small-ssd", skewed(), small_ssd),
        ("skewed-compressed", skewed(), compressing),
        ("skewed-limited", skewed(), limited),
        ("family", family(), plain),
    ]
}

/// Every policy, and `ssd-only` with every prefetcher and every replacement.
fn variants(base: &Setup) -> Vec<(String, Setup)> {
    let ssd_only = setup("ssd-only", 0).policy;
    let variant = |name, policy, prefetch, replacement| {
        let base = base.clone();
        (
            name,
            Setup {
                policy,
                prefetch,
                replacement,
                ..base
            },
        )
    };
    let policies = Policy::all().map(|own| variant(own.name().to_owned(), own, None, None));
    let prefetchers = PrefetchKind::ALL.iter().map(|&own| {
        variant(
            format!("--prefetch {}", own.name()),
            ssd_only,
            Some(own),
            None,
        )
    });
    let replacements = ReplacementKind::ALL.iter().map(|&own| {
        variant(
            format!("--replacement {}", own.name()),
            ssd_only,
            None,
            Some(own),
        )
    });
    policies.chain(prefetchers).chain(replacements).collect()
}

#[test]
fn without_a_disk_hybrid_is_ssd_only_with_streams() {
    for (name, events, base) in cases() {
        let hybrid = Setup {
            has_disk: false,
            ssd_bytes: None,
            ..base
        };
        let ssd_only = Setup {
            policy: setup("ssd-only", 0).policy,
            ..hybrid.clone()
        };
        let streaming = Setup {
            prefetch: Some(PrefetchKind::Streams),
            ..ssd_only.clone()
        };
        let [hybrid, ssd_only, streaming] =
            [hybrid, ssd_only, streaming].map(|own| replay(own, &events).stats.counters);
        assert_eq!(hybrid, streaming, "{name}");
        assert_ne!(hybrid, ssd_only, "{name}");
    }
}

#[test]
fn every_policy_has_its_pinned_counters() {
    let mut table = "trace policy: major and minor faults | SSD | disk \
                     (requests and pages read, requests and pages written)\n"
        .to_owned();
    for (name, events, base) in cases() {
        for (variant, setup) in variants(&base) {
            let counters = replay(setup, &events).stats.counters;
            let (major, minor) = (counters.major_faults, counters.minor_faults);
            write!(table, "{name} {variant}: {major} {minor}").unwrap();
            for own in [counters.ssd, counters.disk] {
                let [read, written] =
                    [own.bytes_read, own.bytes_written].map(|bytes| bytes / PAGE_SIZE as u64);
                write!(table, " | {} {read} {} {written}", own.reads, own.writes).unwrap();
            }
            table.push('\n');
        }
    }
    if std::env::var_os("UPDATE_PINS").is_some() {
        std::fs::write(FILE, &table).unwrap();
    }
    let pinned = std::fs::read_to_string(FILE).unwrap();
    for (found, pinned) in table.lines().zip(pinned.lines()) {
        assert_eq!(found, pinned);
    }
    assert_eq!(table.lines().count(), pinned.lines().count());
}
