//! Memory that the pool cannot page is counted and named.

use crate::support::*;

#[test]
fn locked_memory_is_named() -> Outcome {
    let (finished, stats) = Run::new("--memory 8M")?.succeed(&case("mlock_and_hold"))?;
    assert!(stats.unpaged.locked_bytes >= 4 * MIB, "{stats:#?}");
    finished.assert_says("locked");
    Ok(())
}

#[test]
fn shared_memory_is_named() -> Outcome {
    let (finished, stats) = Run::new("--memory 8M")?.succeed(&case("shared_mapping"))?;
    assert!(stats.unpaged.shared_bytes >= 16 * MIB, "{stats:#?}");
    finished.assert_says("shared");
    Ok(())
}

/// Three processes map the same 16 MiB, and one fills 64 MiB of its own.
#[test]
fn shared_memory_counts_once_towards_the_budget() -> Outcome {
    let script = "import mmap, os, sys
shared = mmap.mmap(-1, 16 << 20)
shared.write(os.urandom(1 << 20) * 16)
is_last = os.fork() == 0 and os.fork() == 0
assert sum(shared[::4096]) > 0
own = [os.urandom(1 << 20) for _ in range(64 * is_last)]
print('filled' * is_last, file=sys.stderr)
sys.stdin.read()";
    let pool = Served::start("--memory 48M")?;
    let mut python = command("/usr/bin/python3", "-c");
    let job = start_paused(pool.wrap(python.arg(script)))?;
    let stats = pool.await_status("the pool had made room", |stats| {
        (30 * MIB..=34 * MIB).contains(&stats.present_budget_bytes)
            && stats.resident_bytes <= 34 * MIB
    })?;
    assert!(
        (14 * MIB..24 * MIB).contains(&stats.unpaged.shared_bytes),
        "{stats:#?}"
    );
    job.wait(LIMIT)?.assert_success();
    pool.await_empty()?;
    pool.stop().map(drop)
}
