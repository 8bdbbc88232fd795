//! Programs stay paged where they can reach neither the pool's socket nor the shim's file.

use std::path::Path;
use std::process::Command;

use hybridswap_tests::{Need, lacks, run_tool, scratch, wrap};

use crate::support::*;

/// Four times the budget.
const ARGUMENTS: &str = "32 1";

/// `start` makes the command from the folder that holds the program.
fn is_paged(kind: &str, start: impl FnOnce(&Path) -> Outcome<Command>) -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let folder = scratch()?;
    let native = run_tool(&mut command(shelves(kind, folder.path())?, ARGUMENTS))?;
    let mut sandboxed = start(folder.path())?;
    sandboxed
        .args(ARGUMENTS.split(' '))
        .current_dir(folder.path());
    let (finished, stats) = Run::new("--memory 8M")?.succeed(&sandboxed)?;
    assert_eq!(finished.stdout.trim(), native);
    assert!(!finished.stderr.contains("warning"), "{finished}");
    assert_paged(&stats, 16 * MIB);
    Ok(())
}

#[test]
fn in_new_user_mount_network_and_pid_namespaces() -> Outcome {
    let arguments = "--user --map-root-user --mount --net --pid --fork --mount-proc ./dynamic";
    is_paged("dynamic", |_| Ok(command("unshare", arguments)))
}

#[test]
fn under_bubblewrap() -> Outcome {
    let system = "--ro-bind /usr /usr --ro-bind /lib /lib --ro-bind /lib64 /lib64";
    let arguments = format!("--unshare-all {system} --ro-bind dynamic /program /program");
    is_paged("dynamic", |_| Ok(command("bwrap", &arguments)))
}

#[test]
fn after_setns() -> Outcome {
    let script = r#"unshare --net sh -c 'touch entered; exec sleep 600' >/dev/null &
        until [ -e entered ]; do sleep 0.01; done
        nsenter --net --target $! "$@"; status=$?; kill $!; wait; exit $status"#;
    let program = command("./dynamic", "");
    is_paged("dynamic", |_| {
        Ok(wrap(&[&"sh", &"-c", &script, &"sh"], &program))
    })
}

#[test]
fn after_chroot() -> Outcome {
    is_paged("dynamic", |folder| {
        let copy = "cp --parents -L $(ldd dynamic | grep -o '/[^ ]*') .";
        run_tool(command("sh", "-c").arg(copy).current_dir(folder))?;
        Ok(command("chroot", ". /dynamic"))
    })
}

/// The kernel's own rule, which systemd's `MemoryDenyWriteExecute` sets.
fn where_no_code_may_be_written(kind: &str) -> Outcome {
    let script = "import ctypes, os, sys
assert ctypes.CDLL(None).prctl(65, 1, 0, 0, 0) == 0
os.execv(sys.argv[1], sys.argv[1:])";
    let program = command(format!("./{kind}"), "");
    is_paged(kind, |_| {
        Ok(wrap(&[&"/usr/bin/python3", &"-c", &script], &program))
    })
}

test_each!(where_no_code_may_be_written: dynamic, static_musl);
