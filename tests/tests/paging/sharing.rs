//! Memory is shared well among programs that do not fit together, and with the page cache.

use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Command;

use hybridswap_tests::{Cgroup, Need, built, lacks, scratch, wrap};

use crate::support::*;

fn shell(script: &str) -> Command {
    let mut command = Command::new("sh");
    command.args(["-ec", script]).arg(built("pattern"));
    command
}

#[test]
fn programs_that_thrash_together_take_turns() -> Outcome {
    const TOUCHES: u64 = 2 * 150 * 24 * 256;
    let program = r#""$0" --size 24M --order random --passes 150"#;
    let both = shell(&format!("{program} & {program}; wait $!"));
    let (finished, stats) = Run::new("--memory 32M")?.succeed(&both)?;
    finished.assert_says("took turns");
    // With half of the memory each, over a third of the touches would fault.
    assert!(stats.counters.major_faults < TOUCHES / 12, "{stats:#?}");
    assert_within_budget(&stats);
    Ok(())
}

#[test]
fn programs_with_sockets_never_wait() -> Outcome {
    let program = r#""$0" --size 24M --order random --seconds 1"#;
    // Standard input is a socket, and becomes one that is no standard stream.
    let both = shell(&format!("exec 3<&0; {program} & {program}; wait $!"));
    let (run, (socket, _peer)) = (Run::new("--memory 32M")?, UnixStream::pair()?);
    let mut paged = wrap(&[&"timeout", &"60"], &run.wrap(&both));
    let output = paged.stdin(OwnedFd::from(socket)).output()?;
    assert!(output.status.success(), "{output:?}");
    let stats = run.report()?;
    assert!(
        stats.counters.major_faults > 0 && stats.turns.waits == 0,
        "{stats:#?}"
    );
    Ok(())
}

#[test]
fn a_hot_file_gets_the_memory_of_idle_pages() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let (run, cgroup, folder) = (Run::new("")?, Cgroup::new(128 * MIB)?, scratch()?);
    let mut job = shell(
        r#"dd if=/dev/zero of=file bs=1M count=48 oflag=direct status=none
        mkfifo said
        { read _ <said; for _ in $(seq 40); do cat file >/dev/null; done; } |
            "$0" --size 160M --pause 2>said"#,
    );
    job.current_dir(folder.path());
    let finished = finish(cgroup.wrap(&run.wrap(&job)))?;
    finished
        .assert_success()
        .assert_says("the page cache was short");
    let stats = run.report()?;
    // Otherwise each of the passes would read it again.
    assert!(stats.file_reread_bytes < 10 * 48 * MIB, "{stats:#?}");
    assert!(stats.ceded_to_files_bytes > 16 * MIB, "{stats:#?}");
    assert_eq!(cgroup.oom_kills()?, 0);
    Ok(())
}
