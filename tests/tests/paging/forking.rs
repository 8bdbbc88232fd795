//! Pages that forked processes share are held once, until one of them writes.

use std::process::Command;

use crate::support::*;

/// Fills `mib` MiB and forks eight children. When all exist, each rewrites its first `written` MiB,
/// and they all check all that they have.
fn family(mib: u64, written: u64) -> Command {
    let script = r#"
import mmap, os, sys, time, zlib
mib, written = map(int, sys.argv[1:])
memory = mmap.mmap(-1, mib << 20, flags=mmap.MAP_PRIVATE)
for _ in range(mib):
    memory.write(os.urandom(1 << 20))
checksum = zlib.crc32(memory)
(start, go), (done, report), (end, release) = os.pipe(), os.pipe(), os.pipe()
pages = range(0, written << 20, 4096)
children = []
for number in range(1, 9):
    children.append(os.fork())
    if children[-1] == 0:
        os.read(start, 1)
        for page in pages:
            memory[page] ^= number
        os.write(report, b".")
        os.read(end, 1)
        for page in pages:
            memory[page] ^= number
        os._exit(zlib.crc32(memory) != checksum)
os.write(go, b"." * 8)
for _ in children:
    os.read(done, 1)
time.sleep(0.3)
os.write(release, b"." * 8)
assert all(os.waitpid(child, 0)[1] == 0 for child in children), "wrong bytes"
assert zlib.crc32(memory) == checksum, "wrong bytes"
"#;
    let mut python = Command::new("python3");
    python.args(["-c", script, &mib.to_string(), &written.to_string()]);
    python
}

#[test]
fn a_parent_and_eight_idle_children_fit_as_one() -> Outcome {
    let (_, stats) = Run::new("--memory 256M")?.succeed(&family(200, 0))?;
    assert!(stats.peak_resident_bytes >= 200 * MIB, "{stats:#?}");
    assert_eq!(
        stats.counters.evicted_bytes, stats.counters.zero_bytes,
        "{stats:#?}"
    );
    assert_eq!(stats.sequence_sizes, [0; 0], "{stats:#?}");
    Ok(())
}

#[test]
fn so_do_they_if_paging_had_not_begun_before_the_fork() -> Outcome {
    let (_, stats) = Run::new("--memory 256M")?.succeed(&family(120, 0))?;
    assert!(stats.peak_resident_bytes < 200 * MIB, "{stats:#?}");
    assert_eq!(stats.sequence_sizes, [0; 0], "{stats:#?}");
    Ok(())
}

#[test]
fn what_children_write_counts_against_the_budget() -> Outcome {
    let (_, stats) = Run::new("--memory 64M")?.succeed(&family(32, 12))?;
    assert_within_budget(&stats);
    // The parent's 32 MiB and eight times 12 do not fit, by this much.
    assert_paged(&stats, 64 * MIB);
    Ok(())
}
