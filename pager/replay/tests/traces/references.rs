//! `lru` and `belady`.

use std::path::Path;

use super::*;

/// The string with which textbooks show page replacement.
const TEXTBOOK: [u64; 20] = [7, 0, 1, 2, 0, 3, 0, 4, 2, 3, 0, 3, 2, 1, 2, 0, 1, 7, 0, 1];

#[test]
fn three_frames_miss_twelve_and_nine_times() {
    let misses = |policy| replay(setup(policy, 3), &reads(TEXTBOOK)).misses;
    assert_eq!(["lru", "belady"].map(misses), [12, 9]);
}

/// Keeps the pages in a list. `victim` picks one, given the rest of the trace.
fn plain_misses(pages: &[u64], size: usize, victim: fn(&[u64], &[u64]) -> usize) -> u64 {
    let (mut memory, mut misses) = (Vec::new(), 0);
    for (now, &page) in pages.iter().enumerate() {
        misses += u64::from(!memory.contains(&page));
        memory.retain(|&other| other != page);
        if memory.len() == size {
            memory.remove(victim(&memory, &pages[now..]));
        }
        memory.push(page);
    }
    misses
}

#[test]
fn both_agree_with_their_definitions() {
    let furthest = |memory: &[u64], rest: &[u64]| {
        let next = |&index: &usize| {
            rest.iter()
                .take_while(|&&page| page != memory[index])
                .count()
        };
        (0..memory.len()).max_by_key(next).unwrap()
    };
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let pages: Vec<_> = (0..200).map(|_| random.u64(..20) * 13).collect();
        let size = random.usize(1..20);
        let misses = |policy| replay(setup(policy, size as u64), &reads(pages.clone())).misses;
        assert_eq!(
            misses("lru"),
            plain_misses(&pages, size, |_, _| 0),
            "seed {seed}"
        );
        assert_eq!(
            misses("belady"),
            plain_misses(&pages, size, furthest),
            "seed {seed}"
        );
    }
}

#[test]
fn only_changed_pages_are_written_and_a_discarded_one_frees_its_frame() {
    let mut events = reads([0, 1, 2, 0, 1, 2]);
    events.extend([
        touch(0, Access::Write),
        Event::Discard {
            space: 0,
            pages: 0..1,
        },
    ]);
    events.extend(reads([1]));
    let counters = replay(setup("lru", 1), &events).stats.counters;
    assert_eq!((counters.ssd.writes, counters.major_faults), (3, 5));
}

/// The traces of Megiddo and Modha, "ARC: A Self-Tuning, Low Overhead Replacement Cache".
#[test]
fn the_arc_papers_traces_give_their_known_hit_ratios() {
    let Some(folder) = std::env::var_os("HYBRIDSWAP_TEST_TRACES") else {
        return hybridswap_tests::skip(
            "set HYBRIDSWAP_TEST_TRACES to a folder with OLTP.lis.zst and P3.lis.zst",
        );
    };
    let load = |name| {
        read(std::fs::read(Path::new(&folder).join(name)).unwrap())
            .unwrap()
            .0
    };
    let (oltp, p3) = (load("OLTP.lis.zst"), load("P3.lis.zst"));
    assert_eq!([oltp.len(), p3.len()], [914_145, 3_912_296]);
    for (events, policy, pages, percent) in [
        (&oltp, "lru", 1000, "32.83"),
        (&oltp, "lru", 2000, "42.47"),
        (&oltp, "lru", 5000, "53.65"),
        (&oltp, "lru", 10_000, "60.70"),
        (&oltp, "lru", 15_000, "64.63"),
        (&oltp, "belady", 1000, "53.6"),
        (&oltp, "belady", 5000, "68.3"),
        (&oltp, "belady", 15_000, "75.1"),
        (&p3, "lru", 8192, "1.62"),
        // 139,485 hits, which tables give as 3.56 or as 3.57.
        (&p3, "lru", 32_768, "3.565"),
        (&p3, "lru", 131_072, "44.79"),
    ] {
        let digits = percent.len() - percent.find('.').unwrap() - 1;
        let found = 100.0 * replay(setup(policy, pages), events).hit_ratio;
        assert_eq!(
            format!("{found:.digits$}"),
            percent,
            "{policy} in {pages} pages"
        );
    }
}
