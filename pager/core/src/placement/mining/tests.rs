//! The paper's worked examples, and the miner against a brute-force one.

use std::collections::{BTreeMap, BTreeSet};

use super::miner::{Item, MAX_LENGTH, Pattern, closed};
use super::*;

const EXAMPLE: [&str; 5] = ["ab", "acde", "bcdf", "abcd", "abcf"];
const ANY_GAP: usize = usize::MAX;

/// The result, and how many slices it took.
fn complete<T>(work: impl Future<Output = T> + Send) -> (T, usize) {
    let mut job = Job::new(work);
    (1..)
        .find_map(|slices| Some((job.resume()?, slices)))
        .unwrap()
}

/// Sequences of letters, in which each letter first comes after the one before it.
fn database(sequences: &[impl AsRef<str>]) -> Database {
    let mut database = Database::default();
    for (number, sequence) in (0..).zip(sequences) {
        for letter in sequence.as_ref().bytes() {
            database.push(number, (letter - b'a').into());
        }
    }
    database
}

fn letters(items: &[Item]) -> String {
    let letter = |&item: &Item| char::from_u32(u32::from('a') + item).unwrap();
    items.iter().map(letter).collect()
}

fn mine(sequences: &[impl AsRef<str>], min_support: u32, max_gap: usize) -> [Vec<Pattern>; 2] {
    let limits = Limits {
        min_support,
        max_gap,
        max_patterns: usize::MAX,
    };
    let (frequent, _) = complete(database(sequences).frequent(limits, &mut Pace::default()));
    let (closed, _) = complete(closed(&frequent, &mut Pace::default()));
    [frequent, closed]
}

fn supports(patterns: &[Pattern]) -> BTreeMap<String, u32> {
    let named = |pattern: &Pattern| (letters(pattern.items.as_slice()), pattern.support);
    let supports: BTreeMap<_, _> = patterns.iter().map(named).collect();
    assert_eq!(supports.len(), patterns.len(), "a pattern was found twice");
    supports
}

fn listed(patterns: &[Pattern]) -> String {
    let entries = supports(patterns).into_iter();
    let entries: Vec<_> = entries
        .map(|(name, count)| format!("{name}:{count}"))
        .collect();
    entries.join(" ")
}

#[test]
fn example_1_counts_support() {
    let all = supports(&mine(&EXAMPLE, 1, ANY_GAP)[0]);
    assert_eq!([all["abc"], all["ac"]], [2, 3]);
    let frequent = supports(&mine(&EXAMPLE, 3, ANY_GAP)[0]);
    assert!(frequent.contains_key("ac") && !frequent.contains_key("abc"));
}

/// The paper's list lacks `bcf` and `bd`, and so takes `bf` and `cf` for closed.
#[test]
fn example_2_finds_the_closed_patterns() {
    let [frequent, closed] = mine(&EXAMPLE, 2, ANY_GAP);
    assert_eq!(
        listed(&frequent),
        "ab:3 abc:2 ac:3 acd:2 ad:2 bc:3 bcd:2 bcf:2 bd:2 bf:2 cd:3 cf:2"
    );
    assert_eq!(
        listed(&closed),
        "ab:3 abc:2 ac:3 acd:2 bc:3 bcd:2 bcf:2 cd:3"
    );
}

#[test]
fn example_3_limits_the_gap() {
    for (max_gap, expected) in [(1, [1, 0]), (2, [2, 1])] {
        let all = supports(&mine(&EXAMPLE, 1, max_gap)[0]);
        assert_eq!(
            ["ad", "ae"].map(|name| *all.get(name).unwrap_or(&0)),
            expected
        );
    }
}

/// Examples 4 and 5, with sizes in KB, and with `only` these of their patterns.
fn informed_choice(room: u64, only: &[&str]) -> String {
    let files = [(2, 4), (6, 4), (4, 4), (6, 3)].map(|(size, frequency)| File {
        start: 0,
        size,
        frequency,
    });
    let seeking = |items: &[Item]| match &*letters(items) {
        "ab" => 100,
        "ac" => 250,
        "bc" => 200,
        "cd" => 300,
        other => panic!("{other} is not frequent"),
    };
    let [_, mut patterns] = mine(&EXAMPLE, 3, ANY_GAP);
    assert_eq!(listed(&patterns), "ab:3 ac:3 bc:3 cd:3");
    patterns.retain(|pattern| only.contains(&&*letters(pattern.items.as_slice())));
    let mut choice = Choice::new(&files, room);
    complete(choice.by_patterns(&patterns, seeking, &mut Pace::default()));
    letters(&choice.chosen)
}

#[test]
fn example_4_ranks_equal_patterns_by_their_seeking() {
    let ranked = ["cd", "ac", "bc", "ab"];
    let choices = [0, 1, 2, 3].map(|first| informed_choice(100, &ranked[first..]));
    assert_eq!(choices, ["cdab", "acb", "cba", "ab"]);
}

#[test]
fn example_5_gives_a_small_ssd_to_the_densest_member() {
    assert_eq!(informed_choice(6, &["ab", "ac", "bc", "cd"]), "c");
}

/// The paper's table 4, in sectors.
fn table_4() -> [File; 6] {
    let rows = [
        (1000, 4, 6),
        (7600, 16, 100),
        (10200, 8, 30),
        (4082, 32, 57),
        (18200, 24, 5),
        (1800, 32, 3),
    ];
    rows.map(|(start, kilobytes, frequency)| File {
        start,
        size: 2 * kilobytes,
        frequency,
    })
}

#[test]
fn the_four_selections_choose_as_in_section_3_6() {
    let files = table_4();
    let seeks = (0..6).map(|index| files[index].seek_from(files[..index].last()));
    assert_eq!(
        seeks.collect::<Vec<_>>(),
        [1000, 6592, 2568, 6134, 14054, 16448]
    );
    for (selection, expected) in [
        (Selection::MinDist, &[6, 5][..]),
        (Selection::Frequency, &[2, 4, 3, 1]),
        // Of two equal files the one at the lower address comes first, by the paper's rule.
        (Selection::Size, &[6, 4]),
        (Selection::FrequencySize, &[4, 2, 3]),
    ] {
        let mut choice = Choice::new(&files, 128);
        let (database, pace) = (&Database::default(), &mut Pace::default());
        complete(select(&mut choice, &files, selection, database, pace));
        let numbers: Vec<_> = choice.chosen.iter().map(|item| item + 1).collect();
        assert_eq!(numbers, expected, "{selection:?}");
    }
}

#[test]
fn a_seek_is_measured_again_when_the_file_before_has_gone() {
    let files = [100, 9000, 110, 500].map(|start| File {
        start,
        size: 10,
        frequency: 1,
    });
    let mut choice = Choice::new(&files, 40);
    complete(choice.by_distance(&mut Pace::default()));
    assert_eq!(choice.chosen, [2, 1, 3, 0]);
}

/// Every subsequence of two letters or more that keeps to the gap.
fn subsequences(text: &str, max_gap: usize) -> BTreeSet<String> {
    let subsequence = |mask: u32| {
        let places: Vec<usize> = (0..text.len()).filter(|at| mask >> at & 1 == 1).collect();
        let is_close = places
            .windows(2)
            .all(|pair| pair[1] - pair[0] - 1 <= max_gap);
        let fits = is_close && (2..=MAX_LENGTH).contains(&places.len());
        fits.then(|| places.iter().map(|&at| &text[at..=at]).collect())
    };
    (0..1 << text.len()).filter_map(subsequence).collect()
}

/// Renames the letters by their first appearance.
fn random_sequences(random: &mut fastrand::Rng) -> Vec<String> {
    let (kinds, mut known) = (random.u8(1..6), 0);
    let sequence = |_| {
        let letters = (0..random.usize(0..9)).map(|_| {
            let letter = random.u8(..kinds).min(known);
            known = known.max(letter + 1);
            char::from(b'a' + letter)
        });
        letters.collect()
    };
    (0..6).map(sequence).collect()
}

#[test]
fn the_miner_agrees_with_brute_force() {
    let mut closed_patterns = 0;
    for seed in 0..400 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let sequences = random_sequences(random);
        let min_support = random.u32(1..4);
        let max_gap = random.choice([0, 1, 2, ANY_GAP]).unwrap();
        let mut frequent = BTreeMap::<String, u32>::new();
        for found in sequences
            .iter()
            .flat_map(|text| subsequences(text, max_gap))
        {
            *frequent.entry(found).or_default() += 1;
        }
        frequent.retain(|_, support| *support >= min_support);
        let mut closed = frequent.clone();
        for (longer, support) in &frequent {
            let parts = subsequences(longer, ANY_GAP);
            closed.retain(|own, count| own == longer || count != support || !parts.contains(own));
        }
        closed_patterns += closed.len();
        let mined = mine(&sequences, min_support, max_gap).map(|found| supports(&found));
        assert_eq!(mined, [frequent, closed], "seed {seed}: {sequences:?}");
    }
    assert!(closed_patterns > 2000);
}

#[test]
fn a_full_log_is_mined_in_bounded_slices_whatever_it_holds() {
    let mut random = fastrand::Rng::with_seed(1);
    let reads = LOG_SEQUENCES * SEQUENCE_READS;
    for files in [2, 30, 5000, u32::MAX] {
        let mut read = |_| Read {
            part: Part {
                file: random.u32(..files),
                pages: 1,
            },
            slot: random.u32(..1 << 28),
        };
        let sequence = |_| (0..SEQUENCE_READS).map(&mut read).collect();
        let log = (0..LOG_SEQUENCES).map(sequence).collect();
        let (chosen, slices) = complete(choose(log, Selection::Informed, 1000));
        assert_eq!(chosen.parts.len(), files.min(1000) as usize);
        let steps = slices * pace::STEPS_PER_SLICE as usize;
        assert!((reads..100 * reads).contains(&steps), "{files}: {steps}");
    }
}
