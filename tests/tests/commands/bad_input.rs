//! Mistakes on the command line and in variables.

use crate::support::*;
use crate::{output_of, run_script};

/// `hybridswap` ends with its own status, says `words`, and starts nothing.
#[track_caller]
fn refused(line: &str, words: &str) -> Outcome {
    let finished = run_script(line)?;
    finished.assert_code(OWN_FAILURE).assert_says(words);
    assert!(finished.stderr.starts_with("hybridswap: "), "{finished}");
    assert!(finished.stderr.lines().count() > 1, "no cure: {finished}");
    assert!(finished.stdout.is_empty(), "{finished}");
    Ok(())
}

#[test]
fn run_names_each_mistake() -> Outcome {
    for (options, words) in [
        ("--memory lots", "such as 128M"),
        ("--memory -1G", "such as 128M"),
        ("--memory 99999999T", "too large"),
        ("--memory 0", "too small"),
        ("--memory 128", "with its unit"),
        ("--memory 150%", "at most 100"),
        ("--compress 0.5", "needs its unit"),
        ("--compress 50", "less than a page"),
        (r"--ssd $'a\nb/c'", r"a\nb/c does not"),
        (r"--report $'a\nb/c'", r"a\nb/c"),
        (r"--record $'a\nb/c'", r"a\nb/c"),
        ("--ssd .:big", "such as 128M"),
        ("--policy best", "hybrid-paper"),
        ("--policy raid", "needs a disk"),
        ("--emulate tape", "paper-intel"),
        ("--readahead -1", "--readahead"),
        ("--qos 1", "ambiguous"),
        ("--qos 170%", "at most 100%"),
        ("--report missing/r.json", "cannot write the report"),
        ("--pool a/b", "a pool's name"),
        ("--pool not-running", "hybridswap serve --pool not-running"),
        ("--pool a --memory 8M", "cannot be used with --pool"),
        ("--memroy 8M", "--memory"),
    ] {
        refused(
            &format!("hybridswap run -q {options} -- echo started"),
            words,
        )?;
    }
    refused("hybridswap run --memory 8M", "COMMAND")
}

#[test]
fn serve_names_each_mistake() -> Outcome {
    refused("hybridswap serve --memory 8M", "--pool")?;
    refused("hybridswap serve --pool run-7", "kept for private pools")?;
    refused(
        "hybridswap serve --pool a --group no-such-group",
        "no such group",
    )?;
    refused(
        "hybridswap serve --pool a --metrics 127.0.0.1:99999",
        "host and a port",
    )
}

#[test]
fn a_bad_variable_is_named() -> Outcome {
    for (name, value) in [("MEMORY", "lots"), ("FORCE", "maybe"), ("LOG", "loud")] {
        let variable = format!("HYBRIDSWAP_{name}");
        refused(
            &format!("{variable}={value} hybridswap run echo started"),
            &variable,
        )?;
    }
    let preload = "LD_PRELOAD=$(hybridswap preload-path)";
    refused(
        &format!("{preload} HYBRIDSWAP_MEMORY=lots /bin/echo started"),
        "HYBRIDSWAP_MEMORY",
    )
}

#[test]
fn a_typed_option_wins_and_an_empty_variable_is_unset() -> Outcome {
    let report = output_of(
        "export HYBRIDSWAP_MEMORY=lots HYBRIDSWAP_POOL=absent HYBRIDSWAP_SSD=
         export HYBRIDSWAP_POLICY=SSD-only HYBRIDSWAP_REPORT=r.json
         hybridswap run --memory 8M --memory 12mb true && cat r.json",
    )?;
    let report: serde_json::Value = serde_json::from_str(&report)?;
    assert_eq!(report["budget_bytes"], 12 * MIB);
    assert_eq!(report["policy"], "ssd-only");
    Ok(())
}

#[test]
fn qosctl_names_each_mistake() -> Outcome {
    for (arguments, status, words) in [
        ("set 1", 2, "ambiguous"),
        ("set -5%", 2, "above 0%"),
        ("set soon", 2, "such as 70%"),
        ("set 70% --pid 0", 2, "--pid"),
        ("memory lots", 2, "such as 128M"),
        ("status", 1, "no pool named not-running"),
    ] {
        let finished = run_script(&format!("qosctl --pool not-running {arguments}"))?;
        finished.assert_code(status).assert_says(words);
    }
    Ok(())
}

#[test]
fn a_limit_that_leaves_no_room_to_start_is_named() -> Outcome {
    refused(
        "ulimit -v 40000; hybridswap run -q -- echo started",
        "ulimit -v",
    )?;
    refused(
        "ulimit -d 32000; hybridswap run -q -- echo started",
        "ulimit -d",
    )?;
    // A command at a new path has yet to write out its library.
    let copied = "cp $(which hybridswap) .; ulimit -f 8; ./hybridswap run -q -- echo started";
    refused(copied, "ulimit -f")
}
