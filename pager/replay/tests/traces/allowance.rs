//! What a disk costs and saves under `hybrid`, against the same pool without one.

use hybridswap_core::model::Profile;
use hybridswap_core::policy::PrefetchKind;
use hybridswap_core::stats::Stats;

use super::*;

const MEMORY_PAGES: u64 = 12_288;
const PAGES: u64 = 24_000;

fn writes(pages: impl IntoIterator<Item = u64>) -> Vec<Event> {
    let pages = pages.into_iter();
    pages.map(|page| touch(page, Access::Write)).collect()
}

fn passes(count: usize) -> Vec<Event> {
    vec![writes(0..PAGES); count].concat()
}

/// The worst case for a disk: it has been trusted for as long as possible.
fn passes_and_then_random() -> Vec<Event> {
    let mut random = fastrand::Rng::with_seed(1);
    [passes(4), writes((0..PAGES).map(|_| random.u64(..PAGES)))].concat()
}

fn on(profile: Profile, policy: &str) -> Setup {
    Setup {
        emulate: Some(profile),
        prefetch: Some(PrefetchKind::Streams),
        ..setup(policy, MEMORY_PAGES)
    }
}

fn allowing(thousandths: u32, mut setup: Setup) -> Setup {
    setup.tuning.disk_allowance = Some(thousandths);
    setup
}

fn without_disk(profile: Profile, events: &[Event]) -> Stats {
    let setup = Setup {
        has_disk: false,
        ..on(profile, "ssd-only")
    };
    replay(setup, events).stats
}

/// The share by which it is slower than the baseline, and the share of SSD writes that it saves.
fn against(run: &Stats, baseline: &Stats) -> (f64, f64) {
    let written = |stats: &Stats| stats.counters.ssd.bytes_written as f64;
    (
        run.elapsed_seconds / baseline.elapsed_seconds - 1.0,
        1.0 - written(run) / written(baseline),
    )
}

#[test]
fn a_disk_that_is_left_alone_changes_nothing() {
    let events = passes(2);
    let baseline = without_disk(Profile::Sata, &events);
    let unused = [
        on(Profile::Sata, "ssd-only"),
        allowing(0, on(Profile::Sata, "hybrid")),
    ];
    for setup in unused {
        let run = replay(setup, &events).stats;
        assert_eq!(run.counters, baseline.counters);
        assert_eq!(run.elapsed_seconds, baseline.elapsed_seconds);
    }
}

#[test]
fn a_change_of_habit_costs_little_on_any_devices() {
    let events = passes_and_then_random();
    for profile in [Profile::Paper, Profile::Sata, Profile::Nvme] {
        let run = replay(on(profile, "hybrid"), &events).stats;
        let (slower, saved) = against(&run, &without_disk(profile, &events));
        // On NVMe the run is so short that its allowance may not pay for a first bet.
        let has_bet = run.counters.disk.bytes_written > 0;
        assert!(has_bet || profile == Profile::Nvme, "{profile}");
        assert!(
            slower < 0.05 && saved > -0.02,
            "{profile}: {slower} {saved}"
        );
    }
}

#[test]
fn beside_a_slow_ssd_the_disk_saves_writes_and_time() {
    let events = passes(12);
    let run = replay(on(Profile::Paper, "hybrid"), &events).stats;
    let (slower, saved) = against(&run, &without_disk(Profile::Paper, &events));
    assert!(slower < 0.03 && saved > 0.2, "{slower} {saved}");
}

/// In 512 MiB the disk can have memory for long reads, and for many of them.
fn with_much_memory(profile: Profile, events: &[Event]) -> (f64, f64) {
    in_memory_of(512 << 20, profile, events)
}

fn in_memory_of(memory_bytes: u64, profile: Profile, events: &[Event]) -> (f64, f64) {
    let [baseline, run] = ["ssd-only", "hybrid"].map(|policy| {
        let setup = Setup {
            memory_bytes,
            ..on(profile, policy)
        };
        replay(setup, events).stats
    });
    against(&run, &baseline)
}

const MANY_PAGES: u64 = 240_000;

fn thinking(nanos: u64, mut events: Vec<Event>) -> Vec<Event> {
    for event in &mut events {
        if let Event::Touch { think, .. } = event {
            *think = nanos;
        }
    }
    events
}

#[test]
fn a_change_of_habit_costs_little_where_the_disk_held_much() {
    let mut random = fastrand::Rng::with_seed(1);
    let scattered = (0..30_000).map(|_| random.u64(..MANY_PAGES));
    let pages = (0..4).flat_map(|_| 0..MANY_PAGES).chain(scattered);
    let (slower, saved) = with_much_memory(Profile::Paper, &thinking(10_000, writes(pages)));
    assert!(slower < 0.05 && saved > 0.2, "{slower} {saved}");
}

/// Four passes over 2 GiB in a budget of 1 GiB, with so many nanoseconds of work for each page.
fn large_loop_on_nvme(think: u64) -> (f64, f64) {
    let pages = (0..4).flat_map(|_| 0..1 << 19);
    in_memory_of(1 << 30, Profile::Nvme, &thinking(think, writes(pages)))
}

#[test]
fn a_fast_ssds_bursts_do_not_pass_for_relief() {
    let (slower, saved) = large_loop_on_nvme(3000);
    assert!(slower < 0.05 && saved > -0.02, "{slower} {saved}");
}

#[test]
fn a_few_pages_that_return_at_once_do_not_end_a_loop() {
    let (slower, saved) = large_loop_on_nvme(1000);
    assert!(slower < 0.05 && saved > -0.02, "{slower} {saved}");
}

#[test]
fn many_stretches_can_be_read_from_the_disk_side_by_side() {
    const STRETCHES: u64 = 24;
    let across =
        (0..MANY_PAGES).map(|at| at % STRETCHES * (MANY_PAGES / STRETCHES) + at / STRETCHES);
    let reads = across.map(|page| touch(page, Access::Read)).collect();
    let round = [writes(0..MANY_PAGES), reads].concat();
    let (slower, saved) =
        with_much_memory(Profile::Paper, &thinking(30_000, vec![round; 3].concat()));
    assert!(slower < 0.05 && saved > 0.15, "{slower} {saved}");
}

#[test]
fn a_wider_allowance_saves_more_and_is_kept() {
    let events = passes(6);
    let (baseline, mut least) = (without_disk(Profile::Sata, &events), 0.0);
    for thousandths in [30, 200, 1000] {
        let run = replay(allowing(thousandths, on(Profile::Sata, "hybrid")), &events).stats;
        let (slower, saved) = against(&run, &baseline);
        let most = 0.02 + 1.2 * f64::from(thousandths) / 1000.0;
        assert!(
            slower < most && saved > least,
            "{thousandths}: {slower} {saved}"
        );
        least = saved;
    }
}

#[test]
fn the_account_agrees_with_the_time_that_is_lost() {
    let events = passes(3);
    let run = replay(on(Profile::Sata, "raid"), &events).stats;
    let lost = run.elapsed_seconds - without_disk(Profile::Sata, &events).elapsed_seconds;
    let ratio = run.disk_cost_seconds / lost;
    assert!((0.8..1.2).contains(&ratio), "{ratio} of {lost} s");
}

#[test]
fn pages_that_are_never_read_go_to_the_disk_if_that_is_known() {
    // Twice the memory is written once and dropped, again and again.
    let round = [
        writes(0..PAGES),
        vec![Event::Discard {
            space: 0,
            pages: 0..PAGES,
        }],
    ];
    let events = thinking(30_000, vec![round.concat(); 3].concat());
    let baseline = without_disk(Profile::Sata, &events);
    let [ours, knowing] = ["hybrid", "knowing"]
        .map(|policy| against(&replay(on(Profile::Sata, policy), &events).stats, &baseline));
    assert!(knowing.0 <= 0.03 && knowing.1 > 0.9, "{knowing:?}");
    assert!(
        ours.0 <= 0.03 && (0.1..knowing.1).contains(&ours.1),
        "{ours:?}"
    );
}
