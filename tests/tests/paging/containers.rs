//! The usual rules of a container: its system calls, capabilities, limits and file systems.

use std::fs;
use std::process::Command;

use hybridswap_tests::{Need, built, lacks, scratch, wrap};

use crate::cases::PROCESS_CASES;
use crate::support::*;

const PROGRAM: &str = "--size 32M --passes 2 --order shuffle";

fn in_container(runtime: &str, inner: &Command) -> Command {
    wrap(&[&built("in-container"), &runtime], inner)
}

fn under_limit(limit: &str, inner: &Command) -> Command {
    wrap(&[&"prlimit", &limit], inner)
}

test_each!(pages_under_the_rules_of: docker, podman);

fn pages_under_the_rules_of(runtime: &str) -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let status = finish(in_container(runtime, &command("cat", "/proc/self/status")))?;
    let capabilities = match runtime {
        "docker" => "CapEff:\t00000000a80425fb",
        _ => "CapEff:\t00000000800405fb",
    };
    assert!(status.stdout.contains(capabilities), "{status}");
    assert!(status.stdout.contains("Seccomp:\t2"), "{status}");

    let run = Run::new("--memory 8M")?;
    finish(in_container(runtime, &run.wrap(&pattern(PROGRAM))))?.assert_success();
    assert_paged(&run.report()?, 24 * MIB);
    assert_within_budget(&run.report()?);
    for name in PROCESS_CASES {
        finish(in_container(runtime, &run.wrap(&case(name))))?.assert_success();
    }
    let doctor = command(built("hybridswap"), "doctor");
    finish(in_container(runtime, &doctor))?.assert_success();
    Ok(())
}

#[test]
fn the_pager_fits_a_limit_on_address_space_or_data() -> Outcome {
    for resource in ["as", "data"] {
        for options in ["--memory 8M", "--memory 16M --compress 8M --encrypt"] {
            let (run, limit) = (Run::new(options)?, format!("--{resource}={}", 256 * MIB));
            finish(under_limit(&limit, &run.wrap(&pattern(PROGRAM))))?.assert_success();
            assert_paged(&run.report()?, 16 * MIB);
        }
    }
    Ok(())
}

#[test]
fn a_limit_on_file_size_is_named_whenever_it_caps_the_swap() -> Outcome {
    let folder = scratch()?;
    let long_file = folder.path().join("long");
    fs::File::create(&long_file)?.set_len(64 * MIB)?;
    for (limit, place, words) in [
        (8 * MIB, folder.path().into(), "swap is full"),
        (8 * MIB, long_file.into(), "asked for"),
        (8 * MIB, sized(folder.path(), "64M"), "asked for"),
        (MIB / 2, folder.path().into(), "too small"),
    ] {
        let run = Run::new("--memory 8M --quiet")?.with("--ssd", place);
        let limit = format!("--fsize={limit}");
        let finished = finish(under_limit(&limit, &run.wrap(&pattern(PROGRAM))))?;
        assert_stopped(&finished);
        finished.assert_says(words).assert_says("ulimit -f");
    }
    Ok(())
}

#[test]
fn an_overlay_is_refused_only_if_its_files_are_in_memory() -> Outcome {
    if lacks(Need::LoopDevices) {
        return Ok(());
    }
    // The layers are then hidden, as they are from a container.
    let script = r#"set -e; cd "$0"; mkdir -p layers merged; mount $1 layers; shift
        mkdir layers/lower layers/upper layers/work
        mount -t overlay -o lowerdir=layers/lower,upperdir=layers/upper,workdir=layers/work none merged
        umount --lazy layers; : >merged/file; exec "$@""#;
    for place in ["merged", "merged/file"] {
        let (folder, disk) = (scratch()?, hybridswap_tests::LoopDevice::new(128 * MIB)?);
        disk.format()?;
        let run = Run::new("--memory 8M")?.with("--ssd", place);
        let on = |source: &str| {
            let folder = folder.path();
            let shell = wrap(
                &[&"sh", &"-c", &script, &folder, &source],
                &run.wrap(&pattern(PROGRAM)),
            );
            finish(wrap(&[&"unshare", &"--mount"], &shell))
        };
        let refused = on("-t tmpfs none")?;
        refused
            .assert_code(OWN_FAILURE)
            .assert_says("would free no memory");
        on(&disk.path().to_string_lossy())?.assert_success();
        assert_paged(&run.report()?, 24 * MIB);
    }
    Ok(())
}
