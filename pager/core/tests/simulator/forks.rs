//! Pages that a fork shares are held once. The world checks the budget all the while, against a
//! machine that copies a page when it is written or taken.

use hybridswap_core::PAGE_SIZE;
use hybridswap_core::ids::ProcessId;
use hybridswap_core::policy::PolicyKind;

use crate::machine::Trouble;
use crate::program::{Order, Program};
use crate::world::World;
use crate::{AMPLE, config, for_each_policy_and_seed, varied};

const BUDGET: usize = 4096;
/// As 200 MiB are to 256.
const SHARED: u64 = 3200;
const CHILDREN: usize = 8;

/// A parent that has written its pages, and its children. None of them runs.
fn family(world: &mut World, pages: u64, children: usize) -> Vec<ProcessId> {
    let parent = world.start(Program::new(pages, &[Order::Forward], 0.0));
    // It writes to a page for as long as that is zeros.
    world.run(3 * pages);
    world.programs.get_mut(&parent).unwrap().threads.clear();
    world.settle();
    let children: Vec<_> = (0..children).map(|_| world.fork(parent)).collect();
    world.settle();
    [vec![parent], children].concat()
}

fn give_thread(world: &mut World, process: ProcessId, order: Order, writes: f64) {
    let program = world.programs.get_mut(&process).unwrap();
    program.threads = Program::new(program.pages, &[order], writes).threads;
}

fn ssd_only() -> World {
    World::new(
        1,
        config(PolicyKind::SsdOnly, BUDGET, AMPLE, 0),
        Trouble::default(),
    )
}

fn written(world: &World) -> u64 {
    world.stats().counters.ssd.bytes_written / PAGE_SIZE as u64
}

#[test]
fn a_parent_and_eight_children_that_only_read_fit_as_one() {
    let mut world = ssd_only();
    let family = family(&mut world, SHARED, CHILDREN);
    let before = world.stats();
    for &process in &family {
        give_thread(&mut world, process, Order::Forward, 0.0);
        assert!(world.pool.mapped_pages(process) as u64 >= SHARED);
    }
    world.run(20 * SHARED);
    let after = world.stats();
    assert_eq!(
        (after.counters, after.counters.evicted_bytes),
        (before.counters, 0)
    );
    assert_eq!(after.resident_bytes, SHARED * PAGE_SIZE as u64);
    world.finish();
}

#[test]
fn a_parent_whose_children_have_gone_writes_without_a_fault() {
    let mut world = ssd_only();
    let family = family(&mut world, SHARED, CHILDREN);
    family[1..].iter().for_each(|&child| world.end(child));
    world.settle();
    let before = world.stats().counters;
    give_thread(&mut world, family[0], Order::Forward, 1.0);
    world.run(SHARED);
    assert_eq!(world.stats().counters, before);
}

#[test]
fn shared_pages_that_have_to_leave_are_written_once() {
    let mut world = ssd_only();
    let family = family(&mut world, SHARED, CHILDREN);
    let other = world.start(Program::new(3000, &[Order::Forward], 0.0));
    world.run(40 * 3000);
    world.settle();
    assert!(world.pool.mapped_pages(family[CHILDREN]) < 1500);
    assert!(written(&world) <= SHARED + 3000, "{}", written(&world));
    world.end(other);
    for process in family {
        give_thread(&mut world, process, Order::Forward, 0.0);
    }
    world.run(9 * SHARED);
    assert!(
        written(&world) <= SHARED * 11 / 10 + 3000,
        "{}",
        written(&world)
    );
    world.finish();
}

#[test]
fn the_budget_holds_while_children_write() {
    for_each_policy_and_seed(|policy, seed| {
        let config = varied(seed, config(policy, 1024, AMPLE, AMPLE));
        let mut world = World::new(seed, config, Trouble::default());
        let (pages, children) = (
            world.machine.random.u64(500..1500),
            world.machine.random.usize(1..6),
        );
        for process in family(&mut world, pages, children) {
            let random = &mut world.machine.random;
            if let (Some(order), 1..) = (random.choice(Order::ALL), random.u32(..4)) {
                let writes = random.f64();
                give_thread(&mut world, process, order, writes);
            }
        }
        world.start(Program::new(800, &[Order::Random], 0.5));
        world.run(10_000);
        assert_eq!(world.failures, []);
        assert!(world.stats().peak_resident_bytes <= world.stats().budget_bytes);
        world.finish();
    });
}
