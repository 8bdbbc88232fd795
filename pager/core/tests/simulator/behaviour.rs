//! What the policies, the streams and the replacement achieve on plain patterns.

use hybridswap_core::policy::{PolicyKind, PrefetchKind};
use hybridswap_core::stats::Counters;
use hybridswap_core::{Compression, Config, PAGE_SIZE};

use crate::machine::Trouble;
use crate::program::{Order, Program};
use crate::world::World;
use crate::{AMPLE, config};

const BUDGET: usize = 4096;
const PAGES: u64 = 10_000;
const PASSES: u64 = 6;

fn run(policy: PolicyKind, order: Order, writes: f64) -> Counters {
    run_within(None, policy, order, writes)
}

fn run_within(bound: Option<f64>, policy: PolicyKind, order: Order, writes: f64) -> Counters {
    let mut world = World::new(1, config(policy, BUDGET, AMPLE, AMPLE), Trouble::default());
    let process = world.start(Program::new(PAGES, &[order], writes));
    world.pool.set_bound(0, process, bound);
    world.run(PASSES * PAGES);
    world.stats().counters
}

fn pages(bytes: u64) -> u64 {
    bytes / PAGE_SIZE as u64
}

fn written(counters: &Counters) -> u64 {
    pages(counters.ssd.bytes_written + counters.disk.bytes_written)
}

#[test]
fn hybrid_streams_any_repeated_order_and_shares_it_with_the_disk() {
    for order in [
        Order::Forward,
        Order::Backward,
        Order::Strided,
        Order::Shuffled,
    ] {
        // These devices are late now and then by more than the default allowance of so short a run.
        let counters = run_within(Some(1.0), PolicyKind::Hybrid, order, 1.0);
        assert!(
            counters.share_kept_off_ssd() > 0.2,
            "{order:?}: {counters:?}"
        );
        assert!(
            counters.major_faults < PASSES * PAGES / 30,
            "{order:?}: {counters:?}"
        );
    }
}

#[test]
fn hybrid_keeps_random_pages_off_the_disk() {
    let counters = run(PolicyKind::Hybrid, Order::Random, 1.0);
    assert!(counters.share_kept_off_ssd() < 0.1, "{counters:?}");
    assert!(
        pages(counters.prefetched_bytes) < counters.major_faults / 4,
        "{counters:?}"
    );
}

#[test]
fn baselines_write_where_their_names_say() {
    let share = |policy| run(policy, Order::Forward, 1.0).share_kept_off_ssd();
    assert_eq!(share(PolicyKind::SsdOnly), 0.0);
    assert_eq!(share(PolicyKind::DiskOnly), 1.0);
    assert!((0.49..0.51).contains(&share(PolicyKind::Raid)));
}

#[test]
fn baselines_read_eight_slots_for_each_fault_of_a_scan() {
    let counters = run(PolicyKind::SsdOnly, Order::Forward, 1.0);
    let per_fault = pages(counters.ssd.bytes_read) as f64 / counters.major_faults as f64;
    assert!((7.0..=8.0).contains(&per_fault), "{counters:?}");
}

#[test]
fn unchanged_pages_are_written_once() {
    let counters = run(PolicyKind::SsdOnly, Order::Forward, 0.0);
    assert!(written(&counters) <= PAGES + PAGES / 100, "{counters:?}");
    assert!(pages(counters.unchanged_bytes) > 2 * PAGES, "{counters:?}");
}

#[test]
fn part_of_a_loop_stays_in_memory() {
    for policy in [PolicyKind::Hybrid, PolicyKind::SsdOnly] {
        let counters = run(policy, Order::Forward, 1.0);
        let read = pages(counters.ssd.bytes_read + counters.disk.bytes_read);
        assert!(read < (PASSES - 1) * PAGES * 9 / 10, "{counters:?}");
    }
}

#[test]
fn hot_pages_stay_in_memory() {
    let counters = run(PolicyKind::Hybrid, Order::Skewed, 1.0);
    let faults = counters.major_faults + counters.minor_faults;
    assert!(faults < PASSES * PAGES * 13 / 100, "{counters:?}");
}

#[test]
fn ssd_writes_never_pass_their_limit() {
    const RATE: u64 = 4 << 20;
    for (order, disk_pages) in [
        (Order::Forward, 0),
        (Order::Random, 0),
        (Order::Random, AMPLE),
    ] {
        let config = Config {
            ssd_write_limit: Some(RATE),
            ..config(PolicyKind::Hybrid, BUDGET, AMPLE, disk_pages)
        };
        let mut world = World::new(1, config, Trouble::default());
        world.start(Program::new(PAGES, &[order], 1.0));
        let mut limited = 0;
        for _ in 0..30 {
            world.run(1000);
            let stats = world.stats();
            limited += u32::from(stats.ssd_write_limited);
            let allowed = RATE as f64 * stats.elapsed_seconds + f64::from(8 << 20);
            assert!(
                stats.counters.ssd.bytes_written as f64 <= allowed,
                "{stats:?}"
            );
        }
        assert!(limited >= 15, "{order:?}: {limited}");
    }
}

#[test]
fn beyond_the_limit_the_ordered_pages_go_to_the_disk_first() {
    let config = Config {
        ssd_write_limit: Some(8 << 20),
        ..config(PolicyKind::Hybrid, BUDGET, AMPLE, AMPLE)
    };
    let mut world = World::new(1, config, Trouble::default());
    let programs = [Order::Forward, Order::Random];
    let programs = programs.map(|order| world.start(Program::new(PAGES, &[order], 1.0)));
    world.run(PASSES * PAGES);
    let [ordered, random] = programs.map(|process| {
        let usage = world.pool.usage(world.machine.now, process);
        usage.stats.counters.share_kept_off_ssd()
    });
    assert!(world.stats().ssd_write_limited);
    assert!(ordered > 0.8 && random < 0.4, "{ordered} and {random}");
}

#[test]
fn compressed_pages_are_written_packed() {
    let config = Config {
        compression: Compression::Pages(BUDGET / 2),
        ..config(PolicyKind::SsdOnly, BUDGET, AMPLE, AMPLE)
    };
    let mut world = World::new(1, config, Trouble::default());
    world.start(Program::new(PAGES, &[Order::Forward], 1.0));
    world.run(3 * PAGES);
    let counters = world.stats().counters;
    // Three quarters of the machine's pages compress, to two fifths on average.
    assert!(
        counters.compressed_bytes > (counters.evicted_bytes - counters.unchanged_bytes) * 7 / 10,
        "{counters:?}"
    );
    assert!(
        counters.packed_bytes_written < counters.compressed_bytes / 2,
        "{counters:?}"
    );
}

/// The counters of a program that goes six times over `pages`.
fn with_compression(compression: Compression, pages: u64, order: Order) -> Counters {
    let config = Config {
        compression,
        prefetch: Some(PrefetchKind::Streams),
        ..config(PolicyKind::SsdOnly, BUDGET, AMPLE, AMPLE)
    };
    let mut world = World::new(1, config, Trouble::default());
    world.start(Program::new(pages, &[order], 0.5));
    world.run(6 * pages);
    world.stats().counters
}

#[test]
fn a_tier_that_sizes_itself_gives_way_to_a_loop() {
    let most = Compression::Pages(BUDGET / 4 * 3);
    let [auto, most] = [Compression::Auto, most]
        .map(|own| with_compression(own, 2 * BUDGET as u64, Order::Forward));
    // The loop fits the largest tier, which then compresses all of it at every pass.
    assert!(most.packed_bytes_written == 0 && auto.packed_bytes_written > 0);
    assert!(
        10 * auto.compressed_bytes < 8 * most.compressed_bytes,
        "{auto:?} {most:?}"
    );
    assert!(auto.minor_faults < most.minor_faults, "{auto:?} {most:?}");
}

#[test]
fn a_tier_that_sizes_itself_spares_writes() {
    let [auto, none] = [Compression::Auto, Compression::Pages(0)]
        .map(|own| with_compression(own, 2 * BUDGET as u64, Order::Random));
    assert!(
        10 * auto.ssd.bytes_written < 7 * none.ssd.bytes_written,
        "{auto:?} {none:?}"
    );
    assert!(
        10 * auto.major_faults < 11 * none.major_faults,
        "{auto:?} {none:?}"
    );
}
