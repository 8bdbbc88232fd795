//! `--record` and `hybridswap replay`.

use hybridswap_tests::{Cgroup, Need, lacks};
use serde_json::Value;

use crate::support::{MIB, OWN_FAILURE, Outcome, finish};
use crate::{output_of, run_script, script};

/// Three times round 600 pages.
const LOOP: &str = "printf '0 600 0 %d\\n' 1 2 3 >loop.lis";

#[test]
fn a_recorded_run_replays_with_its_own_settings() -> Outcome {
    let text = output_of(
        "hybridswap run -q --memory 8M --policy ssd-only --emulate nvme --compress 0 \
           --record t --report live -- pattern --size 24M --passes 2 --order random >/dev/null &&
         test $(stat -c %a t) = 600 && echo \"[$(cat live), $(hybridswap replay t --json)]\"",
    )?;
    let [live, replayed]: [Value; 2] = serde_json::from_str(&text)?;
    for key in ["policy", "budget_bytes", "profile"] {
        assert_eq!(replayed[key], live[key]);
    }
    for key in ["/major_faults", "/ssd/bytes_written"] {
        let figure = |stats: &Value| stats.pointer(key).and_then(Value::as_f64).unwrap();
        let ratio = figure(&replayed) / figure(&live);
        assert!((0.9..=1.1).contains(&ratio), "{key}: {text}");
    }
    Ok(())
}

#[test]
fn a_trace_follows_forks_and_holds_no_contents() -> Outcome {
    let text = output_of(
        "hybridswap run -q --memory 8M --record t -- bash -c \
           'a=$(yes confidential | head -c 12M); (echo ${#a}) >/dev/null' &&
         ! grep -c confidential t && hybridswap replay t --policy all",
    )?;
    assert!(
        text.contains("\nkoltsidas ") && text.contains("\nbelady "),
        "{text}"
    );
    Ok(())
}

#[test]
fn lists_give_a_table_json_and_a_plot() -> Outcome {
    let replay = "hybridswap replay --policy LRU,belady,hybrid --memory 2M,4M";
    let text = output_of(&format!("{LOOP}; gzip <loop.lis | {replay} - --json"))?;
    let runs: Vec<Value> = serde_json::from_str(&text)?;
    let misses: Vec<_> = runs
        .iter()
        .map(|run| run["misses"].as_u64().unwrap())
        .collect();
    assert_eq!(
        [&misses[..2], &misses[3..]].concat(),
        [1800, 776, 600, 600, 600]
    );
    assert!(
        runs.iter()
            .all(|run| run["references"] == 1800 && run["emulated"] == true)
    );

    let text = output_of(&format!(
        "{LOOP}; {replay} loop.lis --plot p.svg && cat p.svg"
    ))?;
    let (table, plot) = text.split_once("<svg").unwrap();
    assert!(
        table.contains("66.67%") && table.lines().all(|line| line.len() <= 80),
        "{table}"
    );
    assert!(plot.contains("belady") && plot.contains("polyline"));
    Ok(())
}

#[test]
fn a_cut_off_trace_is_replayed_with_a_warning() -> Outcome {
    let finished = run_script("printf '1 5 0 0\\n9 2' | hybridswap replay - --memory 1M")?;
    assert!(finished.assert_success().stdout.starts_with("5 references"));
    assert!(
        finished
            .stderr
            .contains("warning: standard input is cut off at line 2")
    );
    Ok(())
}

#[test]
fn mistakes_are_named() -> Outcome {
    for (command, cause) in [
        (
            "replay missing --memory 1M",
            "cannot replay missing: No such file",
        ),
        ("replay . --memory 1M", "Is a directory"),
        ("replay loop.lis", "give --memory"),
        ("replay loop.lis --memory 64", "with its unit"),
        ("replay loop.lis --memory 1M --policy arc", "belady"),
        (
            "replay loop.lis --memory 1M --plot loop.lis",
            "ends in .svg",
        ),
        (
            "replay <(cat loop.lis; echo 5 x 0 0) --memory 1M",
            "line 4: the count 'x'",
        ),
        (
            "run --record no/such/file -- true",
            "cannot write the trace to no/such/file",
        ),
        ("run --policy tac -- true", "hot-zone"),
        ("run --policy mining -- true", "needs a disk"),
    ] {
        let finished = run_script(&format!("{LOOP}; hybridswap {command}"))?;
        finished.assert_code(OWN_FAILURE);
        assert!(
            finished.stderr.contains(cause) && finished.stdout.is_empty(),
            "{finished}"
        );
    }
    Ok(())
}

#[test]
fn a_short_trace_of_vast_requests_is_refused_before_memory_runs_out() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let replay = |stride: u32, policy| {
        format!(
            "for n in $(seq 2000); do echo $((n * {stride})) 262144 0 $n; done |
             hybridswap replay - --memory 1G --policy {policy}"
        )
    };
    let cgroup = Cgroup::new(128 * MIB)?;
    for command in [
        cgroup.wrap(&script(&replay(0, "belady"))),
        cgroup.wrap(&script(&replay(262_144, "lru"))),
        script(&format!("ulimit -v 300000; {}", replay(0, "belady"))),
    ] {
        finish(command)?
            .assert_code(OWN_FAILURE)
            .assert_says("its limit of");
    }
    assert_eq!(cgroup.oom_kills()?, 0);
    Ok(())
}
