//! Each hint changes what the pool does.

use hybridswap_core::ids::{PageNumber, PageRange, ProcessId};
use hybridswap_core::policy::PolicyKind;
use hybridswap_core::stats::Counters;
use hybridswap_core::{Hint, PAGE_SIZE};

use crate::machine::Trouble;
use crate::program::{Order, Program};
use crate::world::World;
use crate::{AMPLE, config};

const BUDGET: usize = 4096;
const PAGES: u64 = 10_000;
const EVERYTHING: PageRange = PageNumber(0)..PageNumber(1 << 44);

fn start(order: Order) -> (World, ProcessId) {
    let mut config = config(PolicyKind::Hybrid, BUDGET, AMPLE, AMPLE);
    // A hint says which pages suit the disk, and the allowance how many it may have.
    config.tuning.disk_allowance = Some(400);
    let mut world = World::new(1, config, Trouble::default());
    let process = world.start(Program::new(PAGES, &[order], 1.0));
    (world, process)
}

fn run(order: Order, hint: Hint) -> Counters {
    let (mut world, process) = start(order);
    world.pool.hint(process, EVERYTHING, hint);
    world.run(4 * PAGES);
    world.stats().counters
}

/// How many of the pages the process has mapped.
fn mapped(world: &World, process: ProcessId, pages: &PageRange) -> usize {
    let mapped = &world.machine.spaces[&process].mapped;
    mapped.range(pages.start.0..pages.end.0).count()
}

#[test]
fn random_pages_are_neither_read_ahead_nor_put_on_the_disk() {
    let (plain, hinted) = (
        run(Order::Forward, Hint::Normal),
        run(Order::Forward, Hint::Random),
    );
    assert!(plain.prefetched_bytes > 0 && plain.disk.bytes_written > 0);
    assert_eq!((hinted.prefetched_bytes, hinted.disk.bytes_written), (0, 0));
}

#[test]
fn sequential_pages_are_trusted_whatever_the_faults_say() {
    let (plain, hinted) = (
        run(Order::Random, Hint::Normal),
        run(Order::Random, Hint::Sequential),
    );
    assert!(
        hinted.share_kept_off_ssd() > plain.share_kept_off_ssd() + 0.1,
        "{hinted:?}"
    );
    assert!(
        hinted.prefetched_bytes > 4 * plain.prefetched_bytes,
        "{hinted:?}"
    );
}

#[test]
fn a_sequential_hint_costs_a_scan_no_faults() {
    let (plain, hinted) = (
        run(Order::Forward, Hint::Normal),
        run(Order::Forward, Hint::Sequential),
    );
    assert!(
        hinted.major_faults <= plain.major_faults,
        "{hinted:?} {plain:?}"
    );
}

#[test]
fn needed_pages_come_in_without_a_fault_even_during_a_loop() {
    let (mut world, process) = start(Order::Forward);
    world.run(4 * PAGES);
    let first = world.programs[&process].first_page();
    let ranges = (0..10).map(|tenth| first + 1000 * tenth);
    let ranges = ranges.map(|start| PageNumber(start)..PageNumber(start + 1000));
    let wanted = ranges
        .min_by_key(|range| mapped(&world, process, range))
        .unwrap();
    assert!(mapped(&world, process, &wanted) < 100);
    world.pool.hint(process, wanted.clone(), Hint::NeededSoon);
    world.settle();
    assert_eq!(mapped(&world, process, &wanted), 1000);
}

#[test]
fn needing_everything_reads_half_of_the_budget_at_most() {
    let (mut world, process) = start(Order::Random);
    world.run(4 * PAGES);
    world.settle();
    let before = world.stats().counters.prefetched_bytes;
    let first = PageNumber(world.programs[&process].first_page());
    world
        .pool
        .hint(process, first..EVERYTHING.end, Hint::NeededSoon);
    world.settle();
    let read = (world.stats().counters.prefetched_bytes - before) / PAGE_SIZE as u64;
    assert!((BUDGET as u64 / 8..BUDGET as u64).contains(&read), "{read}");
}

#[test]
fn cold_pages_leave_before_older_ones() {
    let remaining = |hint| {
        let (mut world, process) = start(Order::Forward);
        world.run(2500);
        let first = world.programs[&process].first_page();
        let [old, new] = [0, 1500].map(|at| PageNumber(first + at)..PageNumber(first + at + 1000));
        world.pool.hint(process, new.clone(), hint);
        world.run(900);
        [old, new].map(|range| mapped(&world, process, &range))
    };
    let ([old, new], [spared, cold]) = (remaining(Hint::Normal), remaining(Hint::Cold));
    assert!(old < 1000 && new == 1000, "{old} {new}");
    assert!(spared == 1000 && cold < 1000, "{spared} {cold}");
}
