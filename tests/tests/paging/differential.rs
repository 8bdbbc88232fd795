//! Random sequences of memory calls give the same results natively and paged. The sequences
//! themselves are in `workloads/src/bin/differential`.

use std::collections::BTreeMap;
use std::ops::Range;
use std::thread;

use hybridswap_tests::built;

use crate::support::*;

/// The differences that `docs/limits.md` lists.
const KNOWN: &str = "--without guard";
/// Another of them: an `mremap` has met mappings that natively may be joined in another way.
const JOINED_OTHERWISE: &str = " (joined otherwise)";
/// Each part has a pool of its own, and its transcripts are held in memory.
const SEEDS_IN_PART: u64 = 2048;
/// Two parts run at once, and in one of them pages also leave by being compressed.
const POOLS: [&str; 2] = ["--memory 4M --quiet", "--memory 4M --quiet --compress 1M"];

/// A word that starts with `?` is a freed page, which may have turned to zeros.
fn agree(native: &str, paged: &str) -> bool {
    let may_be_zeros = |word: &str, other| word.starts_with('?') && other == "?0";
    let words = |line| str::split(line, ' ');
    let same = |(a, b)| a == b || may_be_zeros(a, b) || may_be_zeros(b, a);
    words(native).count() == words(paged).count() && words(native).zip(words(paged)).all(same)
}

fn by_seed(transcript: &str) -> BTreeMap<u64, Vec<&str>> {
    let mut seeds = BTreeMap::<_, Vec<_>>::new();
    for line in transcript.lines() {
        let (seed, rest) = line.split_once(' ').expect("a line starts with its seed");
        let seed = seed.parse().expect("a seed is a number");
        seeds.entry(seed).or_default().push(rest);
    }
    seeds
}

/// The first line in which a seed's transcripts differ.
fn difference(native: &[&str], paged: &[&str]) -> Option<String> {
    let line = |lines: &[&str], index| {
        lines
            .get(index)
            .map_or("(nothing)", |line: &&str| line)
            .to_owned()
    };
    (0..native.len().max(paged.len()))
        .map(|index| (line(native, index), line(paged, index)))
        .find(|(native, paged)| !agree(native, paged.trim_end_matches(JOINED_OTHERWISE)))
        .map(|(native, paged)| format!("  native {native}\n  paged  {paged}"))
}

/// Every kind of call has often met pages that were out. Most do in about 30% of their steps, and
/// a futex call, which meets only one page, in about 20%.
#[track_caller]
fn assert_pages_were_out(tally: &str) {
    let lines = tally.lines().filter(|line| line.contains("met pages"));
    assert!(lines.clone().count() >= 18, "{tally}");
    for line in lines {
        let numbers: Vec<u64> = line.split(' ').flat_map(str::parse).collect();
        let one_in = if line.starts_with("Futex") { 8 } else { 6 };
        assert!(one_in * numbers[0] >= numbers[1], "{tally}");
    }
}

/// Also returns the paged run's tally of its steps.
fn differences(seeds: Range<u64>, pool: &str) -> Outcome<(Vec<String>, String)> {
    let program = |more| command(built("differential"), &format!("{seeds:?} {KNOWN} {more}"));
    let native = finish(program("--native"))?;
    native.assert_success();
    assert!(!native.stdout.contains("ended with"), "{}", native.stderr);
    let paged = finish(Run::new(pool)?.wrap(&program("")))?;
    let (expected, found) = (by_seed(&native.stdout), by_seed(&paged.stdout));
    assert!(expected.keys().copied().eq(seeds));
    let mut differences: Vec<_> = (expected.iter())
        .filter_map(|(seed, lines)| {
            let text = difference(lines, found.get(seed).map_or(&[], Vec::as_slice))?;
            Some(format!("seed {seed}:\n{text}"))
        })
        .collect();
    if !paged.status.success() {
        differences.insert(0, format!("{}: {}", paged.status, paged.stderr));
    }
    Ok((differences, paged.stderr))
}

fn compare(count: u64, part: u64) -> Outcome {
    let firsts: Vec<u64> = (0..count).filter(|seed| seed % part == 0).collect();
    let mut all = Vec::new();
    for firsts in firsts.chunks(POOLS.len()) {
        thread::scope(|scope| -> Outcome {
            let start = |(&first, pool)| {
                scope.spawn(move || differences(first..count.min(first + part), pool))
            };
            for run in firsts.iter().zip(POOLS).map(start).collect::<Vec<_>>() {
                let (differences, tally) = run.join().expect("a part's checks pass")?;
                assert_pages_were_out(&tally);
                all.extend(differences);
            }
            Ok(())
        })?;
    }
    let excused = all
        .extract_if(.., |text| text.ends_with(JOINED_OTHERWISE))
        .count() as u64;
    println!("{excused} of {count} sequences ended at mappings that were joined otherwise");
    assert!(excused <= 2 + count / 1000);
    assert!(
        all.is_empty(),
        "{} of {count} sequences differ. To see one: differential SEED --native {KNOWN}\n{}",
        all.len(),
        all[..all.len().min(20)].join("\n")
    );
    Ok(())
}

#[test]
fn some_sequences_give_the_same_results_as_natively() -> Outcome {
    compare(768, 384)
}

/// Moves of memory that is locked on fault, and of locked and sealed segments.
#[test]
fn rare_sequences_give_the_same_results_as_natively() -> Outcome {
    for seed in [12_509, 18_173, 49_183, 60_755] {
        let (differences, _) = differences(seed..seed + 1, POOLS[0])?;
        assert!(differences.is_empty(), "{}", differences.join("\n"));
    }
    Ok(())
}

#[test]
#[ignore = "it takes minutes"]
fn a_hundred_thousand_sequences_give_the_same_results_as_natively() -> Outcome {
    compare(100_000, SEEDS_IN_PART)
}

#[test]
fn only_a_freed_page_may_differ_and_only_by_being_zeros() {
    assert!(agree("left ?12ab 34cd", "left ?0 34cd"));
    for other in [
        "left ?12ab 0",
        "left ?ffff 34cd",
        "left 0 34cd",
        "left ?12ab",
    ] {
        assert!(!agree("left ?12ab 34cd", other), "{other}");
    }
    assert!(difference(&["a", "b"], &["a"]).is_some());
}
