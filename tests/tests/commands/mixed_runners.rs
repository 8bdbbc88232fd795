//! One command line that works where no pool can start, and within another `run`.

use hybridswap_protocol::stats::Stats;
use hybridswap_tests::user::{DeviceAccess, NO_GROUP, User};
use hybridswap_tests::{Need, lacks};

use crate::support::*;
use crate::{output_of, run_script};

#[test]
fn best_effort_runs_the_command_where_no_pool_can_start() -> Outcome {
    for (setting, cause) in [
        ("ulimit -d 32000;", "ulimit -d"),
        ("HYBRIDSWAP_POOL=absent", "no pool named absent"),
    ] {
        let line = |option| {
            let command = r#"sh -c 'echo "[$LD_PRELOAD]"; exit 7'"#;
            format!("{setting} hybridswap run -q {option} --report /dev/stderr {command}")
        };
        let refused = run_script(&line(""))?;
        assert_eq!(refused.assert_code(OWN_FAILURE).stdout, "");
        let finished = run_script(&line("--best-effort"))?;
        finished
            .assert_code(7)
            .assert_says("runs unpaged")
            .assert_says(cause);
        assert_eq!(finished.assert_says(r#""exit_code": 7"#).stdout, "[]\n");
    }
    Ok(())
}

#[test]
fn best_effort_runs_the_command_for_a_user_without_the_right() -> Outcome {
    if lacks(Need::Root) {
        return Ok(());
    }
    let user = User::new(NO_GROUP, DeviceAccess::Denied)?;
    let run = command(user.built("hybridswap"), "run --best-effort echo ran");
    let finished = finish(user.wrap(&run))?;
    finished.assert_says("runs unpaged: you may not use userfaultfd");
    assert_eq!(finished.assert_success().stdout, "ran\n");
    Ok(())
}

#[test]
fn best_effort_pages_where_it_can_and_forgives_no_mistake() -> Outcome {
    let (_, stats) = Run::new("--best-effort --memory 4M")?.succeed(&pattern("--size 12M"))?;
    assert_paged(&stats, 4 * MIB);
    for options in [
        "--memory 1K",
        "--ssd /no/such/folder",
        "--heap lots",
        "--give-up-at 0",
    ] {
        let finished = run_script(&format!("hybridswap run --best-effort {options} echo ran"))?;
        assert_eq!(finished.assert_code(OWN_FAILURE).stdout, "");
    }
    Ok(())
}

#[test]
fn an_inner_run_joins_the_outer_pool_unless_it_has_options_of_its_own() -> Outcome {
    for (outer, inner, joins) in [
        ("hybridswap run -q --memory 8M", "", true),
        ("HYBRIDSWAP_MEMORY=8M hybridswap run -q", "", true),
        (
            "HYBRIDSWAP_MEMORY=8M hybridswap run -q",
            "HYBRIDSWAP_MEMORY=9M",
            false,
        ),
    ] {
        let inner = format!("env {inner} hybridswap run --report inner pattern --size 24M");
        let line = format!("{outer} --report outer {inner} >/dev/null && cat outer inner");
        let text = output_of(&line)?;
        let reports = serde_json::Deserializer::from_str(&text).into_iter();
        let reports: Vec<Stats> = reports.collect::<Result<_, _>>()?;
        assert_eq!(reports[0].pool == reports[1].pool, joins, "{line}");
        assert_eq!(reports[0].needed_bytes > 20 * MIB, joins, "{line}");
        assert_paged(&reports[1], 8 * MIB);
    }
    Ok(())
}
