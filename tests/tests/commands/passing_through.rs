//! `run` stands between a command and its caller without either noticing.

use std::fs;

use hybridswap_tests::{process, wait_until};
use nix::sys::signal::Signal;
use nix::unistd::Pid;

use crate::support::*;
use crate::{output_of, run_script, script};

const RUN: &str = "hybridswap run --quiet --memory 8M --";

#[test]
fn statuses_are_those_of_timeout() -> Outcome {
    for (command, status) in [
        ("true", 0),
        ("sh -c 'exit 42'", 42),
        ("sh -c 'kill -TERM $$'", 143),
        ("sh -c 'kill -KILL $$'", 137),
        ("sh -c 'kill -40 $$'", 168),
        ("./not-executable", 126),
        ("/", 126),
        ("no-such-command", 127),
        ("./no-interpreter", 127),
        ("''", 127),
    ] {
        let files =
            "touch not-executable; echo '#!/absent' >no-interpreter; chmod +x no-interpreter";
        run_script(&format!("{files}; {RUN} {command}"))?.assert_code(status);
    }
    Ok(())
}

#[test]
fn arguments_and_streams_arrive_unchanged() -> Outcome {
    let finished = run_script(
        r#"printf 'in\0put' | hybridswap run -q --memory 8M sh -c \
            'cat; printf "[%s]" "$@" | tr "\377" "!"; echo err >&2' sh --memory '' $'a \xff'"#,
    )?;
    assert_eq!(finished.stdout, "in\0put[--memory][][a !]");
    assert_eq!(finished.stderr, "err\n");
    Ok(())
}

#[test]
fn closed_streams_stay_closed_and_other_descriptors_open() -> Outcome {
    let list = r#"sh -c 'for n in 0 1 2 3; do if [ -e /proc/$$/fd/$n ]; then open="$open$n"; fi; done
                  echo $open >&3'"#;
    let run = "hybridswap run --memory 8M --report r.json --";
    let text = output_of(&format!(
        "{run} {list} 3>&1 <&- >&- 2>&- && head -c1 r.json"
    ))?;
    assert_eq!(text, "3\n{");
    Ok(())
}

#[test]
fn ignored_and_blocked_signals_are_inherited() -> Outcome {
    for setup in ["", "--ignore-signal=HUP,PIPE,CHLD --block-signal=USR1"] {
        let show = "grep -E '^Sig(Ign|Blk)' /proc/self/status";
        // The C library keeps signals 32 and 33 for itself, so only the first 28 are compared.
        let masks = |run| {
            output_of(&format!(
                "set -o pipefail; env {setup} {run} {show} | cut -c1-8,18-"
            ))
        };
        assert_eq!(masks(RUN)?, masks("")?);
    }
    Ok(())
}

#[test]
fn signals_reach_the_command() -> Outcome {
    use Signal::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGWINCH};
    for signal in [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGWINCH] {
        let waiter = format!(
            "trap \"exit 7\" {}; echo ready >&2; read line",
            signal as i32
        );
        let line = format!("exec env --default-signal {RUN} sh -c '{waiter}'");
        let running = start_until(script(&line), "ready")?;
        running.signal(signal);
        assert!(wait_until(SOON, || running.has_ended()), "{signal}");
        running.wait(SOON)?.assert_code(7);
    }
    Ok(())
}

#[test]
fn run_stops_and_continues_with_its_command() -> Outcome {
    let is_stopped = |pid: Pid| {
        fs::read_to_string(format!("/proc/{pid}/status"))
            .is_ok_and(|text| text.contains("(stopped)"))
    };
    let running = start_until(Run::new("--memory 8M")?.wrap(&crate::idler()), "ready")?;
    running.signal(Signal::SIGTSTP);
    assert!(wait_until(SOON, || is_stopped(running.pid())));
    assert!(
        process::descendants(running.pid())
            .into_iter()
            .any(is_stopped)
    );
    running.signal(Signal::SIGCONT);
    running.wait(SOON)?.assert_success();
    Ok(())
}

#[test]
fn a_daemon_keeps_neither_run_nor_its_pipes_waiting() -> Outcome {
    let daemon = "sh -c 'cat gate >seen 2>&1 </dev/null &'";
    let text = output_of(&format!(
        "mkfifo gate; said=$(hybridswap run --memory 8M {daemon} 2>&1) && echo \"$said\"
         echo alive >gate; until [ -s seen ]; do sleep 0.01; done; cat seen"
    ))?;
    assert!(
        text.contains("the pool stays") && text.ends_with("alive\n"),
        "{text}"
    );
    Ok(())
}

#[test]
fn a_run_within_a_run_has_its_own_pool() -> Outcome {
    let inner = "hybridswap run -q --memory 4M --report r.json pattern --size 12M";
    let report = output_of(&format!(
        "hybridswap run -q --memory 64M {inner} >/dev/null && cat r.json"
    ))?;
    assert_paged(&serde_json::from_str(&report)?, 4 * MIB);
    Ok(())
}

#[test]
fn the_summary_and_the_report_tell_the_same_story() -> Outcome {
    let run = Run::new("--memory 8M --emulate nvme --qos 95%")?;
    let (finished, stats) = run.succeed(&pattern("--size 24M"))?;
    let written = hybridswap_protocol::text::size(stats.counters.ssd.bytes_written);
    for words in [
        "emulated nvme",
        "(bound 95%)",
        "kept off the SSD",
        &format!("{} major", stats.counters.major_faults),
        &format!("{written} written"),
    ] {
        finished.assert_says(words);
    }
    assert_eq!(finished.stdout.lines().count(), 1, "{finished}");
    Ok(())
}

#[test]
fn choices_made_for_the_user_are_printed() -> Outcome {
    let finished = run_script("hybridswap run --memory 10% true")?;
    finished
        .assert_success()
        .assert_says("(10% of the")
        .assert_says("swap goes to");
    assert!(!finished.stderr.contains("disk"), "{finished}");
    run_script("hybridswap run --policy hybrid-paper true")?.assert_says("SSD alone");
    Ok(())
}

#[test]
fn a_pipe_or_a_lock_ends_when_the_command_closes_it() -> Outcome {
    // Each command waits for what only its closing can bring about.
    for text in [
        "mkfifo pipe; (cat pipe; touch closed) & \
         hybridswap run -q -- bash -c 'exec 7>&-; until [ -e closed ]; do sleep .02; done' 7>pipe",
        "exec 7>lock; flock 7; exec hybridswap run -q -- bash -c 'exec 7>&-; flock -w 20 lock true'",
    ] {
        run_script(text)?.assert_success();
    }
    Ok(())
}

#[test]
fn a_posix_lock_that_the_caller_took_lasts_while_the_command_runs() -> Outcome {
    let lock = "import fcntl, os, sys; file = os.open('lock', os.O_RDWR | os.O_CREAT); \
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB); os.set_inheritable(file, True); \
                os.dup2(file, 9); os.execvp(sys.argv[1], sys.argv[1:])";
    let text = format!(r#"python3 -c "{lock}" hybridswap run -q -- python3 -c "{lock}" true"#);
    run_script(&text)?
        .assert_code(1)
        .assert_says("BlockingIOError");
    Ok(())
}
