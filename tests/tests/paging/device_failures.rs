//! Devices that fill up, fail, or give back other bytes than they were given.

use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::Command;

use hybridswap_protocol::stats::DeviceState;
use hybridswap_tests::{
    FileSystem, Finished, LoopDevice, Need, built, lacks, process, scratch, wait_until, wrap,
};

use crate::support::*;

/// Its 48 MiB are more than the budget and one small device can hold together.
const PROGRAM: &str = "--size 48M --passes 2";

/// Exactly one line of standard error has `words`.
#[track_caller]
fn assert_warns_once(finished: &Finished, words: &str) {
    let warnings = finished.stderr.lines().filter(|line| line.contains(words));
    assert_eq!(warnings.count(), 1, "lines with {words:?}: {finished}");
}

/// `inner`, which starts only at the end of its standard input, when the pool is long running.
fn held_back(inner: &Command) -> Command {
    let script = r#"echo waiting >&2; read -r line; exec "$@""#;
    wrap(&[&"sh", &"-c", &script, &"sh"], inner)
}

/// Takes all the room with one file.
fn fill(file_system: &FileSystem) -> Outcome<PathBuf> {
    let path = file_system.path().join("hog");
    let (hog, mut taken) = (File::create(&path)?, 0);
    while nix::fcntl::posix_fallocate(&hog, taken, 1 << 20).is_ok() {
        taken += 1 << 20;
    }
    Ok(path)
}

fn free_bytes(file_system: &FileSystem) -> u64 {
    let system = nix::sys::statvfs::statvfs(file_system.path());
    system.map_or(0, |system| system.blocks_free() * system.fragment_size())
}

fn serve_on(file_system: &FileSystem) -> Outcome<Served> {
    let folder = file_system.path().display();
    Served::start(&format!("--memory 8M --ssd {folder}"))
}

#[test]
fn a_program_waits_for_a_file_system_that_is_briefly_full() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    let file_system = FileSystem::new(256 * MIB)?;
    let pool = serve_on(&file_system)?;
    let hog = fill(&file_system)?;
    let running = start_until(pool.wrap(&held_back(&pattern(PROGRAM))), "waiting")?;
    let finished = std::thread::scope(|scope| {
        scope.spawn(|| {
            wait_until(LIMIT, || pool.pager.stderr().contains("No space left"));
            fs::remove_file(hog)
        });
        running.wait(LIMIT)
    })?;
    finished.assert_success();
    assert_paged(&pool.status()?, 32 * MIB);
    assert_warns_once(&pool.stop()?, "No space left");
    Ok(())
}

#[test]
fn a_pool_shows_a_full_file_system_and_uses_it_again_once_it_has_room() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    let file_system = FileSystem::new(256 * MIB)?;
    let (pool, at_first) = (serve_on(&file_system)?, free_bytes(&file_system));
    let doctor = || {
        let arguments = format!("doctor --pool {}", pool.name);
        finish(command(built("hybridswap"), &arguments))
    };
    let hog = fill(&file_system)?;
    let stopped = finish(pool.wrap(&pattern(PROGRAM)))?;
    assert_stopped(&stopped);
    stopped.assert_says("No space left");
    assert_ne!(pool.status()?.devices[0].state, DeviceState::Working);
    assert!(pool.qosctl("status")?.contains("no device takes pages"));
    let examined = doctor()?;
    examined.assert_code(1);
    assert!(examined.stdout.contains("space left"), "{examined}");

    fs::remove_file(hog)?;
    doctor()?.assert_success();
    finish(pool.wrap(&pattern(PROGRAM)))?.assert_success();
    assert_eq!(pool.status()?.devices[0].state, DeviceState::Working);

    let is_given_back = || free_bytes(&file_system) + MIB >= at_first;
    assert!(wait_until(3 * SOON, is_given_back), "space was kept");
    finish(pool.wrap(&pattern(PROGRAM)))?.assert_success();
    Ok(())
}

#[test]
fn a_device_whose_writes_failed_is_used_again_once_it_works() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    let (device, spare) = (LoopDevice::new(256 * MIB)?, scratch()?);
    let (ssd, disk) = (device.path().display(), spare.path().display());
    let pool = Served::start(&format!(
        "--memory 8M --policy raid --ssd {ssd} --disk {disk}"
    ))?;
    device.resize(0)?;
    finish(pool.wrap(&pattern(PROGRAM)))?.assert_success();
    assert_eq!(pool.status()?.devices[0].state, DeviceState::Failing);
    assert!(pool.qosctl("status")?.contains("failing"));
    device.resize(256 * MIB)?;
    let has_recovered = || -> Outcome<bool> {
        finish(pool.wrap(&pattern(PROGRAM)))?.assert_success();
        Ok(pool.status()?.devices[0].state == DeviceState::Working)
    };
    assert!(wait_until(3 * SOON, || has_recovered().unwrap_or(false)));
    pool.stop().map(drop)
}

#[test]
fn pages_go_to_the_other_device_when_one_is_full() -> Outcome {
    let folder = scratch()?;
    for (small, large, policy) in [("--ssd", "--disk", "hybrid"), ("--disk", "--ssd", "raid")] {
        let run = Run::new("--memory 8M --quiet")?
            .with("--policy", policy)
            .with(small, sized(folder.path(), "8M"))
            .with(large, sized(folder.path(), "256M"));
        let (finished, stats) = run.succeed(&pattern(&format!("{PROGRAM} --order random")))?;
        assert_warns_once(&finished, "full");
        assert_paged(&stats, 32 * MIB);
        assert_within_budget(&stats);
    }
    Ok(())
}

#[test]
fn pages_go_to_the_other_device_when_a_file_system_runs_out() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    let (file_system, spare) = (FileSystem::new(256 * MIB)?, scratch()?);
    let run = Run::new("--memory 8M --quiet --policy raid")?
        .with("--ssd", file_system.path())
        .with("--disk", spare.path());
    let running = start_until(run.wrap(&held_back(&pattern(PROGRAM))), "waiting")?;
    // Somebody else takes all the room, unless the pool has reserved its own.
    fill(&file_system)?;
    let finished = running.wait(LIMIT)?;
    finished.assert_success();
    assert_warns_once(&finished, &file_system.path().to_string_lossy());
    assert!(run.report()?.counters.disk.bytes_written >= 32 * MIB);
    Ok(())
}

#[test]
fn pages_go_to_the_other_device_when_writes_fail() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    for (failing, other) in [("--ssd", "--disk"), ("--disk", "--ssd")] {
        let (device, spare) = (LoopDevice::new(256 * MIB)?, scratch()?);
        let run = Run::new("--memory 8M --quiet --policy raid")?
            .with(failing, device.path())
            .with(other, spare.path());
        let running = start_until(run.wrap(&held_back(&pattern(PROGRAM))), "waiting")?;
        device.resize(4 * MIB)?;
        let finished = running.wait(LIMIT)?;
        finished.assert_success();
        assert_warns_once(&finished, &device.path().to_string_lossy());
        assert_paged(&run.report()?, 32 * MIB);
    }
    Ok(())
}

#[test]
fn the_program_is_stopped_when_all_swap_is_full() -> Outcome {
    let folder = scratch()?;
    let run = Run::new("--memory 8M")?
        .with("--ssd", sized(folder.path(), "8M"))
        .with("--disk", sized(folder.path(), "8M"));
    let finished = finish(run.wrap(&pattern(PROGRAM)))?;
    assert_stopped(&finished);
    finished.assert_says("swap is full").assert_says("--ssd");
    assert!(run.report()?.failure.is_some());
    Ok(())
}

/// Damages a device that holds a program's pages, then lets the program read them.
fn stops_after(damage: impl FnOnce(&LoopDevice) -> Outcome, cause: &str) -> Outcome {
    let device = LoopDevice::new(64 * MIB)?;
    let run = Run::new("--memory 8M")?.with("--ssd", device.path());
    let mut paged = run.wrap(&pattern("--size 32M --pause --read-only"));
    paged.env("HYBRIDSWAP_LOG", "trace");
    let running = start_paused(paged)?;
    // On its way to rest the program still faults, and would meet a device that is half damaged.
    let is_at_rest = || {
        let mut programs = process::descendants(running.pid()).into_iter();
        programs.any(process::is_reading_input)
    };
    assert!(wait_until(LIMIT, is_at_rest));
    damage(&device)?;
    let finished = running.wait(LIMIT)?;
    assert_stopped(&finished);
    let failure = run.report()?.failure.unwrap_or_default();
    for words in [&device.path().to_string_lossy(), "offset", cause] {
        assert!(failure.contains(words), "no {words:?} in {failure:?}");
    }
    assert_retried(&finished);
    Ok(())
}

/// The trace shows two reads that start at the same slot.
#[track_caller]
fn assert_retried(finished: &Finished) {
    let mut slots: Vec<&str> = (finished.stderr.lines())
        .filter(|line| line.contains("direction=read"))
        .filter_map(|line| line.split(' ').find(|word| word.starts_with("slot=")))
        .collect();
    slots.sort_unstable();
    assert!(
        slots.windows(2).any(|pair| pair[0] == pair[1]),
        "{finished}"
    );
}

#[test]
fn the_program_is_stopped_when_a_read_fails() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    stops_after(|device| Ok(device.resize(0)?), "read")
}

#[test]
fn the_program_is_stopped_when_a_checksum_does_not_match() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    let overwrite = |device: &LoopDevice| {
        let mut file = File::options().write(true).open(device.path())?;
        file.write_all(&vec![0; 64 << 20])?;
        Ok(file.sync_all()?)
    };
    stops_after(overwrite, "checksum")
}
