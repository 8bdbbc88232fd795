//! Real programs give their native output in half their memory, in a cgroup that enforces it.

use std::process::Command;
use std::time::Duration;

use hybridswap_tests::{
    Cgroup, Finished, Need, Running, binary_folder, lacks, scratch, wait_until,
};
use hybridswap_workloads::real::Program;
use tempfile::TempDir;

use crate::support::*;

/// What the cgroup allows beyond the budget.
const HEADROOM: u64 = 64 * MIB;
const PAGED_LIMIT: Duration = Duration::from_secs(300);

/// A program that has been run without the pager.
struct Native {
    command: Command,
    folder: TempDir,
    output: String,
    /// Of anonymous memory alone, since the page cache would flatter the budget.
    peak_bytes: u64,
}

/// It must succeed and print something. The number is its peak of anonymous memory.
pub fn run_natively(command: &Command) -> Outcome<(Finished, u64)> {
    let cgroup = Cgroup::unlimited()?;
    let running = Running::start(&mut cgroup.wrap(command))?;
    let mut peak_bytes = 0;
    wait_until(LIMIT, || {
        peak_bytes = peak_bytes.max(cgroup.anonymous_bytes().unwrap_or_default());
        running.has_ended()
    });
    let finished = running.wait(SOON)?;
    finished.assert_success();
    assert!(!finished.stdout.is_empty());
    Ok((finished, peak_bytes))
}

impl Native {
    fn measure(name: &str) -> Outcome<Self> {
        let folder = scratch()?;
        let program = Program::named(name).expect("the program has a driver");
        let command = program.prepare(folder.path(), &binary_folder())?;
        let (finished, peak_bytes) = run_natively(&command)?;
        println!(
            "{name}: {} MiB, {:.1?} natively",
            peak_bytes / MIB,
            finished.elapsed
        );
        Ok(Self {
            command,
            folder,
            output: finished.stdout,
            peak_bytes,
        })
    }

    fn budget(&self) -> u64 {
        self.peak_bytes / 2 / MIB * MIB
    }

    fn confinement(&self) -> Outcome<Cgroup> {
        let limit = self.budget() + HEADROOM;
        assert!(limit < self.peak_bytes, "the program fits without a pager");
        Ok(Cgroup::new(limit)?)
    }

    fn assert_same_output(&self, paged: &Command) -> Outcome {
        let cgroup = self.confinement()?;
        let finished = Running::start(&mut cgroup.wrap(paged))?.wait(PAGED_LIMIT)?;
        assert_eq!(cgroup.oom_kills()?, 0, "{finished}");
        finished.assert_success();
        assert_eq!(finished.stdout, self.output);
        println!("{:.1?} paged\n{}", finished.elapsed, finished.stderr);
        Ok(())
    }

    fn assert_same_under_run(&self) -> Outcome {
        let run = Run::new("")?.with("--memory", format!("{}M", self.budget() / MIB));
        self.assert_same_output(&run.wrap(&self.command))?;
        let stats = run.report()?;
        assert!(
            stats.counters.evicted_bytes >= self.budget() / 2,
            "{stats:#?}"
        );
        Ok(())
    }
}

fn gives_native_output(name: &str) -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    Native::measure(name)?.assert_same_under_run()
}

fn gives_native_output_where_it_would_be_killed(name: &str) -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let native = Native::measure(name)?;
    assert!(native.peak_bytes >= 250 * MIB, "{}", native.peak_bytes);
    let cgroup = native.confinement()?;
    let unpaged = finish(cgroup.wrap(&native.command))?;
    assert!(cgroup.oom_kills()? > 0, "{unpaged}");
    native.assert_same_under_run()
}

test_each!(gives_native_output_where_it_would_be_killed:
    convert,
    #[ignore = "make test-long runs it"] sort,
    #[ignore = "make test-long runs it"] zstd,
    #[ignore = "make test-long runs it"] sqlite,
);
test_each!(gives_native_output:
    python,
    node,
    java,
    #[ignore = "make test-long runs it"] redis,
    #[ignore = "make test-long runs it"] memcached,
    #[ignore = "make test-long runs it"] rustc,
);

#[test]
fn convert_through_preloading_alone() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let native = Native::measure("convert")?;
    let mut again = Command::new(native.command.get_program());
    again.args(native.command.get_args());
    let budget = format!("{}M", native.budget() / MIB);
    native.assert_same_output(&preloaded(again, &budget, native.folder.path())?)
}

#[test]
fn the_budget_comes_from_the_cgroup() -> Outcome {
    if lacks(Need::MemoryCgroup) {
        return Ok(());
    }
    let (run, cgroup) = (Run::new("")?, Cgroup::new(256 * MIB)?);
    finish(cgroup.wrap(&run.wrap(&pattern("--size 1G"))))?.assert_success();
    assert_paged(&run.report()?, 768 * MIB);
    Ok(())
}
