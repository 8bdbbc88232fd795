//! Starts a run's instances together, times them and collects their results.

use std::process::Command;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hybridswap_tests::{Running, process};
use nix::unistd::Pid;
use twox_hash::XxHash3_64;

use super::programs::Launch;
use crate::case::Work;
use crate::measurement::{Instance, Measurement};
use crate::{interrupt, machine};

/// No case comes near this unless it hangs.
const PATIENCE: Duration = Duration::from_secs(3 * 3600);
const LONGEST_PAUSE: Duration = Duration::from_millis(10);
const SHORTEST_PAUSE: Duration = Duration::from_micros(200);
/// Even the shortest workload runs for much longer, and `true` is left in peace.
const FIRST_LOOK: Duration = Duration::from_millis(50);

/// A command and all that it has started.
pub fn family(command: &Running) -> impl Iterator<Item = Pid> {
    process::descendants(command.pid())
        .into_iter()
        .chain([command.pid()])
}

/// Calls `is_over` until it says so, and returns the time since `start`, to within a hundredth.
pub fn poll(start: Instant, mut is_over: impl FnMut() -> Result<bool>) -> Result<Duration> {
    while !is_over()? {
        interrupt::check()?;
        ensure!(
            start.elapsed() < PATIENCE,
            "it did not end within {PATIENCE:?}"
        );
        thread::sleep((start.elapsed() / 100).clamp(SHORTEST_PAUSE, LONGEST_PAUSE));
    }
    Ok(start.elapsed())
}

/// The standard output of a command that has ended, if it succeeded.
fn output_of(command: Running) -> Result<Vec<u8>> {
    let output = command.stdout_bytes();
    let finished = command.wait(Duration::ZERO)?;
    ensure!(
        finished.status.success(),
        "{}: {}",
        finished.status,
        finished.stderr.trim()
    );
    Ok(output)
}

/// Runs a tool that may take long, and returns its standard output.
pub fn tool(command: &mut Command) -> Result<Vec<u8>> {
    let running = Running::start(command)?;
    poll(Instant::now(), || Ok(running.has_ended()))?;
    output_of(running)
}

/// `look` is called often while the instances run, with the time since their start.
pub fn run(
    launch: Launch,
    mut look: impl FnMut(Duration, &[Running]) -> Result<()>,
) -> Result<Measurement> {
    let Launch {
        work,
        mut commands,
        paper,
    } = launch;
    let count = commands.len();
    let cpu_before = machine::cpu_seconds()?;
    let own_cpu_before = machine::descendants_cpu_seconds()?;
    let start = Instant::now();
    let mut instances = commands
        .iter_mut()
        .map(Running::start)
        .collect::<Result<Vec<_>, _>>()?;
    instances.iter_mut().for_each(Running::close_stdin);
    let mut client = paper.map(|workload| thread::spawn(move || workload.play_client(count)));
    let mut served = None;

    let elapsed = poll(start, || {
        let all_ended = instances.iter().all(Running::has_ended);
        // A client that has failed never shuts its servers down, so do not wait for them.
        if let Some(client) = client.take_if(|client| client.is_finished()) {
            served = client
                .join()
                .map_err(|_| anyhow!("the client panicked"))?
                .transpose()?;
        }
        if !all_ended && start.elapsed() > FIRST_LOOK {
            look(start.elapsed(), &instances)?;
        }
        Ok(all_ended)
    })?;
    let cpu_seconds = machine::cpu_seconds()? - cpu_before;

    let instances = instances
        .into_iter()
        .map(|instance| result_of(&work, &output_of(instance)?));
    let instances = instances.collect::<Result<_>>()?;
    if let Some(client) = client {
        served = client
            .join()
            .map_err(|_| anyhow!("the client panicked"))?
            .transpose()?;
    }
    Ok(Measurement {
        seconds: served.map_or(elapsed.as_secs_f64(), |served| served.seconds),
        queries: served.map_or(0, |served| served.queries),
        cpu_seconds,
        own_cpu_seconds: machine::descendants_cpu_seconds()? - own_cpu_before,
        instances,
        ..Measurement::default()
    })
}

fn result_of(work: &Work, output: &[u8]) -> Result<Instance> {
    Ok(match work {
        Work::Pattern { .. } => Instance {
            output: serde_json::from_slice(output)?,
            ..Instance::default()
        },
        _ => Instance {
            digest: Some(XxHash3_64::oneshot(output)),
            ..Instance::default()
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run_script(script: &str) -> Result<Measurement> {
        let mut shell = Command::new("sh");
        shell.args(["-c", script]);
        run(
            Launch {
                work: Work::real("sh"),
                commands: vec![shell],
                paper: None,
            },
            |_, _| Ok(()),
        )
    }

    #[test]
    fn outputs_that_differ_only_in_bytes_that_are_not_text_are_told_apart() {
        let digest = |script| run_script(script).unwrap().instances[0].digest;
        assert_eq!(digest(r"printf '\376'"), digest(r"printf '\376'"));
        assert_ne!(digest(r"printf '\376'"), digest(r"printf '\377'"));
    }

    #[test]
    fn a_failed_program_yields_its_complaint_and_no_time() {
        let error = run_script("echo wrong byte >&2; exit 1").unwrap_err();
        assert!(error.to_string().contains("wrong byte"), "{error}");
    }
}
