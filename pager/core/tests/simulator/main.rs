//! Drives the core with simulated programs and devices, and checks every byte and the budget.
//!
//! Each run follows from its seed, which a failure prints. `SEEDS=500..2000` tries more.

mod behaviour;
mod bounds;
mod forks;
mod hints;
mod load;
mod machine;
mod program;
mod world;

use std::ops::Range;
use std::panic;

use hybridswap_core::device::{DeviceSpec, Tier};
use hybridswap_core::host::{Failure, Warning};
use hybridswap_core::model::Profile;
use hybridswap_core::policy::{
    MigrationKind, PolicyKind, PrefetchKind, ReplacementKind, Selection, Tuning,
};
use hybridswap_core::{Compression, Config};

use machine::Trouble;
use program::{Order, Program};
use world::World;

const AMPLE: u64 = 1 << 20;

fn device(tier: Tier, capacity_pages: u64) -> DeviceSpec {
    DeviceSpec {
        tier,
        capacity_pages,
        speed: Profile::Paper.speed(tier),
    }
}

fn config(policy: PolicyKind, budget_pages: usize, ssd_pages: u64, disk_pages: u64) -> Config {
    let devices = vec![device(Tier::Ssd, ssd_pages), device(Tier::Disk, disk_pages)];
    Config {
        policy,
        ..Config::new(budget_pages, devices)
    }
}

/// Every other seed compresses, in a fixed part or in one that sizes itself, and every third has a
/// limit on SSD writes. Some override the prefetcher or the replacement.
fn varied(seed: u64, config: Config) -> Config {
    Config {
        compression: match seed % 4 {
            1 => Compression::Pages(config.budget_pages / 3),
            3 => Compression::Auto,
            _ => Compression::Pages(0),
        },
        ssd_write_limit: seed.is_multiple_of(3).then_some(20 << 20),
        prefetch: PrefetchKind::ALL.get((seed % 11) as usize).copied(),
        replacement: seed.is_multiple_of(5).then_some(ReplacementKind::Lru),
        tuning: Tuning {
            disk_allowance: (!seed.is_multiple_of(3)).then_some(1000),
            migration: MigrationKind::ALL[usize::from(seed % 7 < 2)],
            selection: Selection::ALL[(seed / 100 % 5) as usize],
            seed,
        },
        ..config
    }
}

fn seeds() -> Range<u64> {
    let parse = |text: String| {
        let (start, end) = text.split_once("..")?;
        Some(start.parse().ok()?..end.parse().ok()?)
    };
    let given = std::env::var("SEEDS").ok();
    given.map_or(0..60, |text| parse(text).expect("SEEDS is like 0..100"))
}

/// The seeds take the policies in turn. Each policy meets every [variation](varied).
fn for_each_policy_and_seed(test: impl Fn(PolicyKind, u64) + panic::RefUnwindSafe) {
    let policies = [PolicyKind::ALL, PolicyKind::REPLAY_ONLY].concat();
    let count = policies.len() as u64;
    for seed in seeds() {
        let policy = policies[usize::try_from(seed % count).unwrap()];
        let outcome = panic::catch_unwind(|| test(policy, seed / count * 101 + seed % count));
        assert!(
            outcome.is_ok(),
            "{} failed with SEEDS={seed}..{}",
            policy.name(),
            seed + 1
        );
    }
}

fn start_random_programs(world: &mut World) {
    for _ in 0..world.machine.random.u32(1..=3) {
        let random = &mut world.machine.random;
        let orders: Vec<_> = (0..random.u32(1..=3))
            .filter_map(|_| random.choice(Order::ALL))
            .collect();
        let program = Program::new(random.u64(1200..2400), &orders, random.f64());
        world.start(program);
    }
}

#[test]
fn keeps_every_byte_within_the_budget() {
    for_each_policy_and_seed(|policy, seed| {
        let trouble = Trouble {
            busy: 0.02,
            ..Trouble::default()
        };
        let mut world = World::new(
            seed,
            varied(seed, config(policy, 1024, AMPLE, AMPLE)),
            trouble,
        );
        start_random_programs(&mut world);
        // The others may fit once they are compressed.
        world.start(Program::new(2000, &[Order::Forward], 0.5));
        world.run(30_000);
        assert_eq!(world.failures, []);
        assert!(world.stats().counters.major_faults > 0);
        assert!(world.stats().peak_resident_bytes <= world.stats().budget_bytes);
        world.finish();
    });
}

#[test]
fn every_fault_is_served_while_urgent_reads_hold_up_all_others() {
    // It is long, and for one policy.
    for seed in seeds().filter(|seed| seed % 20 == 0) {
        let trouble = Trouble {
            overtaken: 1.0,
            ..Trouble::default()
        };
        let config = config(PolicyKind::Hybrid, 16384, AMPLE, AMPLE);
        let mut world = World::new(seed, config, trouble);
        for order in [
            Order::Forward,
            Order::Forward,
            Order::Forward,
            Order::Random,
            Order::Random,
        ] {
            world.start(Program::new(8000, &[order], 0.5));
        }
        world.run(150_000);
        assert_eq!(world.failures, []);
        world.finish();
    }
}

#[test]
fn keeps_every_byte_through_forks_remaps_and_bad_reads() {
    for_each_policy_and_seed(|policy, seed| {
        let trouble = Trouble {
            busy: 0.05,
            pinned: 0.01,
            failed_read: 0.002,
            wrong_read: 0.002,
            ..Trouble::default()
        };
        let mut world = World::new(
            seed,
            varied(seed, config(policy, 512, 1500, AMPLE)),
            trouble,
        );
        // A fork without warning, or a smaller budget, puts the pool over it for a moment.
        (world.limit, world.upheaval) = (None, 0.01);
        start_random_programs(&mut world);
        world.run(30_000);
        assert_eq!(world.failures, []);
        world.finish();
    });
}

#[test]
fn keeps_every_byte_while_a_small_ssd_overflows() {
    for_each_policy_and_seed(|policy, seed| {
        let trouble = Trouble {
            busy: 0.02,
            wrong_read: 0.001,
            ..Trouble::default()
        };
        let mut world = World::new(seed, varied(seed, config(policy, 512, 400, AMPLE)), trouble);
        world.start(Program::new(2000, &[Order::Skewed, Order::Random], 0.3));
        world.start(Program::new(600, &[Order::Skewed, Order::Forward], 0.1));
        world.run(30_000);
        assert_eq!(world.failures, []);
        let counters = world.stats().counters;
        assert!(counters.disk.bytes_read > 0);
        assert!(counters.ssd.bytes_read > 0 || policy == PolicyKind::DiskOnly);
        world.finish();
    });
}

#[test]
fn failed_writes_lose_nothing_and_stop_a_program_only_while_they_last() {
    for_each_policy_and_seed(|policy, seed| {
        let trouble = Trouble {
            failed_write: 0.05,
            ..Trouble::default()
        };
        let mut world = World::new(
            seed,
            varied(seed, config(policy, 512, AMPLE, AMPLE)),
            trouble,
        );
        let program = || Program::new(2000, &[Order::Forward, Order::Random], 1.0);
        world.start(program());
        world.run(10_000);
        assert_eq!(world.failures, []);

        world.machine.trouble.failed_write = 1.0;
        world.run(200_000);
        assert_eq!(world.failures, [Failure::SwapFull]);
        for device in 0..2 {
            assert!(
                world
                    .machine
                    .warnings
                    .contains(&Warning::WriteFailed { device })
            );
        }

        world.machine.trouble.failed_write = 0.0;
        world.start(program());
        world.run(10_000);
        assert_eq!(world.failures.len(), 1, "a later program was stopped");
        world.finish();
    });
}

#[test]
fn nearly_full_swap_is_enough() {
    for_each_policy_and_seed(|policy, seed| {
        let mut world = World::new(
            seed,
            varied(seed, config(policy, 512, 900, 900)),
            Trouble::default(),
        );
        world.start(Program::new(2000, &[Order::Random, Order::Forward], 0.5));
        world.run(20_000);
        assert_eq!(world.failures, []);
        world.finish();
    });
}

#[test]
fn full_swap_stops_only_the_largest_program() {
    for_each_policy_and_seed(|policy, seed| {
        let mut world = World::new(
            seed,
            varied(seed, config(policy, 512, 1000, 1000)),
            Trouble::default(),
        );
        world.start(Program::new(8000, &[Order::Forward], 1.0));
        let small = world.start(Program::new(200, &[Order::Random], 1.0));
        while world.failures.is_empty() {
            world.run(1000);
        }
        world.run(5000);
        assert_eq!(world.failures, [Failure::SwapFull]);
        assert!(world.programs.contains_key(&small));
        world.finish();
    });
}

#[test]
fn a_page_that_cannot_be_read_stops_its_program() {
    for_each_policy_and_seed(|policy, seed| {
        let wrong = seed % 4 < 2;
        let trouble = Trouble {
            failed_read: f64::from(!wrong),
            wrong_read: f64::from(wrong),
            ..Trouble::default()
        };
        let mut world = World::new(
            seed,
            varied(seed, config(policy, 512, AMPLE, AMPLE)),
            trouble,
        );
        world.start(Program::new(2000, &[Order::Forward], 1.0));
        world.run(5000);
        match world.failures[..] {
            [Failure::Corrupt { .. }] => assert!(wrong),
            [Failure::Unreadable { .. }] => assert!(!wrong),
            _ => panic!("{:?}", world.failures),
        }
        world.finish();
    });
}
