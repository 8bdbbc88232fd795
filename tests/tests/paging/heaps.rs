//! Runtimes that size themselves from the cgroup finish in a limit that they would give up in.

use std::path::Path;
use std::process::Command;

use hybridswap_protocol::stats::Stats;
use hybridswap_tests::{Cgroup, Finished, Need, binary_folder, lacks};

use crate::real_programs::run_natively;
use crate::support::*;

/// A program that keeps so many MiB.
fn hoarder(runtime: &str, mebibytes: u32) -> Command {
    let python = binary_folder().with_file_name("test-python/bin/python3");
    let (program, source) = match runtime {
        "Java" => (Path::new("java"), "Hoard.java"),
        "Node" => (Path::new("node"), "hoard.js"),
        _ => (python.as_path(), "median.py"),
    };
    let mut hoarder = command(program, &format!("{source} {mebibytes}"));
    hoarder.current_dir(concat!(
        env!("CARGO_MANIFEST_DIR"),
        "/../workloads/real/hoard"
    ));
    hoarder
}

fn within(limit: u64, options: &str, program: &Command) -> Outcome<(Finished, Stats)> {
    let (run, cgroup) = (Run::new(options)?, Cgroup::new(limit)?);
    let finished = finish(cgroup.wrap(&run.wrap(program)))?;
    Ok((finished, run.report()?))
}

fn finishes_in_half_its_peak(runtime: &str, mebibytes: u32) -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let program = hoarder(runtime, mebibytes);
    let (native, peak) = run_natively(&program)?;
    let (paged, stats) = within(peak / 2, "", &program)?;
    println!(
        "{} MiB and {:.1?} natively\n{}",
        peak / MIB,
        native.elapsed,
        paged.stderr
    );
    paged
        .assert_success()
        .assert_says(&format!("{runtime}'s default limit was set to"));
    assert_eq!(paged.stdout, native.stdout);
    assert!(stats.runtimes[0].heap_bytes > Some(peak), "{stats:#?}");

    let (unhelped, stats) = within(peak / 2, "--heap off", &program)?;
    assert!(!unhelped.status.success(), "{unhelped}");
    unhelped.assert_says(&format!(
        "if it ran out, raise {}",
        stats.runtimes[0].setting
    ));
    Ok(())
}

#[test]
fn java_keeps_200_mib() -> Outcome {
    finishes_in_half_its_peak("Java", 200)
}

#[test]
#[ignore = "make test-long runs it"]
fn java_keeps_500_mib() -> Outcome {
    finishes_in_half_its_peak("Java", 500)
}

#[test]
#[ignore = "make test-long runs it"]
fn node_keeps_900_mib() -> Outcome {
    finishes_in_half_its_peak("Node", 900)
}

#[test]
#[ignore = "make test-long runs it"]
fn duckdb_takes_a_median() -> Outcome {
    finishes_in_half_its_peak("DuckDB", 400)
}

#[test]
fn a_default_is_raised_silently_and_yields_to_the_users_setting() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let java = |line: &str| format!("{line} | awk '$2 == \"MaxHeapSize\" {{ print $4 / 2^20 }}'");
    let node = |line: &str| {
        format!(
            "{line} -p 'Math.floor(v8.getHeapStatistics().heap_size_limit / 2**20 / 100) * 100'"
        )
    };
    let flags = "-XX:+PrintFlagsFinal --version";
    for (line, mebibytes) in [
        (java(&format!("java {flags}")), 1200),
        (java("javac -J-XX:+PrintFlagsFinal --version"), 1200),
        (java(&format!("java -Xmx64m {flags}")), 64),
        (java(&format!("java -XX:MaxRAMPercentage=50 {flags}")), 200),
        (
            java(&format!("JAVA_TOOL_OPTIONS=-Xmx64m java {flags} 2>&1")),
            64,
        ),
        (node("node"), 1200),
        (node("node --max-old-space-size=500"), 500),
    ] {
        let mut shell = Command::new("sh");
        shell.args(["-c", &line]);
        let (finished, _) = within(400 * MIB, "--quiet", &shell)?;
        let said = (finished.stdout.trim().parse(), finished.stderr.as_str());
        assert_eq!(said, (Ok(mebibytes), ""), "{finished}");
    }
    Ok(())
}

#[test]
fn variables_that_the_user_has_set_are_kept() -> Outcome {
    let seen = |variables: &str| -> Outcome<String> {
        let mut line = command("env", variables);
        line.arg(hybridswap_tests::built("hybridswap"));
        line.args(["run", "-q", "--heap", "3G", "sh", "-c"]);
        line.arg("echo $NODE_OPTIONS,$DOTNET_GCTotalPhysicalMemory,$SLURM_MEM_PER_NODE");
        Ok(finish(line)?.assert_success().stdout.clone())
    };
    assert_eq!(
        seen("NODE_OPTIONS=--no-warnings")?,
        "--max-old-space-size=3072 --no-warnings,0x100000000,4026\n"
    );
    assert_eq!(
        seen("NODE_OPTIONS=--max_old_space_size=9 DOTNET_GCHeapHardLimit=1 SLURM_JOB_ID=1")?,
        "--max_old_space_size=9,,\n"
    );
    Ok(())
}
