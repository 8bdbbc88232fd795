//! The runs, and the figures that the table and the page both show.

use std::ffi::OsString;

use hybridswap_core::stats::Stats;
use hybridswap_protocol::text::{amount, command_line, duration, percent, size};
use serde::Serialize;

use super::BASELINE;

/// In place of a policy, for a run without a pool.
pub const NATIVE: &str = "native";

#[derive(Clone, Default, PartialEq, Serialize)]
pub struct Output {
    pub bytes: u64,
    pub digest: String,
}

#[derive(Clone, Default, Serialize)]
pub struct Run {
    /// From start to exit, the pool's start included.
    pub seconds: f64,
    /// As a shell would give it.
    pub status: u8,
    pub output: Output,
    /// For a run that `--allowances` has added.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub disk_allowance_thousandths: Option<u32>,
    #[serde(flatten)]
    pub stats: Stats,
}

/// Its fields are the keys of `--json`.
#[derive(Serialize)]
pub struct Comparison {
    command: Vec<String>,
    emulated: bool,
    /// In the order in which they ran; never empty.
    runs: Vec<Run>,
    /// Those without a pool. There are some if, and only if, several budgets are compared.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    native_runs: Vec<Run>,
    pub warnings: Vec<String>,
}

pub struct Figure {
    pub name: &'static str,
    pub value: fn(&Run) -> f64,
    pub words: fn(f64) -> String,
}

pub const FIGURES: [Figure; 6] = [
    Figure {
        name: "time",
        value: |run| run.seconds,
        words: duration,
    },
    Figure {
        name: "stalled",
        value: |run| run.stats.stall_ratio,
        words: percent,
    },
    Figure {
        name: "major faults",
        value: |run| run.stats.counters.major_faults as f64,
        words: count,
    },
    Figure {
        name: "minor faults",
        value: |run| run.stats.counters.minor_faults as f64,
        words: count,
    },
    Figure {
        name: "SSD writes",
        value: ssd_writes,
        words: amount,
    },
    Figure {
        name: "disk writes",
        value: |run| run.stats.counters.disk.bytes_written as f64,
        words: amount,
    },
];

fn count(value: f64) -> String {
    format!("{value:.0}")
}

fn ssd_writes(run: &Run) -> f64 {
    run.stats.counters.ssd.bytes_written as f64
}

impl Comparison {
    pub fn new(command: &[OsString], runs: Vec<Run>) -> Self {
        Self {
            command: command
                .iter()
                .map(|word| word.to_string_lossy().into_owned())
                .collect(),
            emulated: runs.iter().any(|run| run.stats.emulated),
            warnings: warnings(&runs, &[]),
            runs,
            native_runs: Vec::new(),
        }
    }

    pub fn beside(self, native_runs: Vec<Run>) -> Self {
        Self {
            warnings: warnings(&self.runs, &native_runs),
            native_runs,
            ..self
        }
    }

    /// The native run with the median time, where budgets are compared.
    pub fn native(&self) -> Option<&Run> {
        (!self.native_runs.is_empty()).then(|| median(self.native_runs.iter().collect()))
    }

    /// What tells a run from the others.
    pub fn name(&self, run: &Run) -> String {
        let has_one_policy =
            (self.runs.iter()).all(|own| full_name(own, false) == full_name(run, false));
        match self.native() {
            Some(_) if has_one_policy => size(run.stats.budget_bytes),
            native => full_name(run, native.is_some()),
        }
    }

    pub fn status(&self) -> u8 {
        self.runs
            .iter()
            .map(|run| run.status)
            .find(|&status| status != 0)
            .unwrap_or(0)
    }

    pub fn command_line(&self) -> String {
        command_line(&self.command)
    }

    /// What all runs had in common.
    pub fn conditions(&self) -> String {
        let stats = &self.runs[0].stats;
        let mut parts = vec![match self.native() {
            None => format!("budget {}", size(stats.budget_bytes)),
            Some(_) => format!("the command needs {}", size(needed_bytes(&self.runs))),
        }];
        parts.extend(
            stats
                .bound
                .map(|bound| format!("stall bound {}", percent(bound))),
        );
        parts.extend(
            stats
                .profile
                .iter()
                .map(|profile| format!("emulated devices ({profile})")),
        );
        let repeats = self.runs.len() / self.typical_runs().len();
        parts.extend((repeats > 1).then(|| format!("the median of {repeats} runs by time")));
        parts.join(", ")
    }

    /// For each policy and budget, its run with the median time.
    pub fn typical_runs(&self) -> Vec<&Run> {
        let setups = groups(&self.runs, |run| self.name(run));
        setups.into_iter().map(median).collect()
    }

    /// A header, and a row for each policy and budget.
    pub fn rows(&self) -> Vec<Vec<String>> {
        let (runs, native) = (self.typical_runs(), self.native());
        let baseline = runs.iter().find(|run| run.stats.policy == BASELINE.name());
        let baseline = baseline
            .map(|run| ssd_writes(run))
            .filter(|&bytes| bytes > 0.0 && native.is_none());
        let mut header = vec![native.map_or("policy", |_| "budget")];
        header.extend(FIGURES.map(|figure| figure.name));
        header.extend(baseline.map(|_| "SSD saved"));
        header.extend(native.map(|_| "over native"));
        let mut rows = vec![header.into_iter().map(String::from).collect()];
        for run in runs {
            let mut row = vec![self.name(run)];
            row.extend(FIGURES.map(|figure| (figure.words)((figure.value)(run))));
            row.extend(baseline.map(|bytes| percent(1.0 - ssd_writes(run) / bytes)));
            row.extend(native.map(|native| format!("{:.2}x", run.seconds / native.seconds)));
            rows.push(row);
        }
        rows.extend(native.map(|native| vec![NATIVE.to_owned(), duration(native.seconds)]));
        rows
    }
}

fn median(mut runs: Vec<&Run>) -> &Run {
    runs.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    runs[runs.len() / 2]
}

pub fn policy_name(policy: &str, allowance_thousandths: Option<u32>) -> String {
    allowance_thousandths.map_or(policy.to_owned(), |own| {
        format!("{policy} {}%", f64::from(own) / 10.0)
    })
}

fn full_name(run: &Run, with_budget: bool) -> String {
    let policy = policy_name(&run.stats.policy, run.disk_allowance_thousandths);
    match with_budget && policy != NATIVE {
        true => format!("{policy} in {}", size(run.stats.budget_bytes)),
        false => policy,
    }
}

fn needed_bytes(runs: &[Run]) -> u64 {
    let needs = runs.iter().map(|run| run.stats.needed_bytes);
    needs.max().unwrap_or(0)
}

/// The runs that share a key, in the order in which the keys first came.
fn groups<'a, K: PartialEq>(runs: &'a [Run], key: impl Fn(&'a Run) -> K) -> Vec<Vec<&'a Run>> {
    let mut groups: Vec<Vec<&Run>> = Vec::new();
    for run in runs {
        match groups.iter_mut().find(|group| key(group[0]) == key(run)) {
            Some(group) => group.push(run),
            None => groups.push(vec![run]),
        }
    }
    groups
}

/// Says which runs gave what, unless all gave the same.
fn disagreement<K: PartialEq>(
    runs: &[Run],
    key: fn(&Run) -> &K,
    words: fn(&K) -> String,
) -> Option<String> {
    let is_sweep = runs.iter().any(|run| run.stats.policy == NATIVE);
    let describe = |group: &Vec<&Run>| {
        let mut names: Vec<_> = group.iter().map(|run| full_name(run, is_sweep)).collect();
        names.sort_unstable();
        names.dedup();
        format!("{} under {}", words(key(group[0])), names.join(", "))
    };
    let groups = groups(runs, key);
    (groups.len() > 1).then(|| groups.iter().map(describe).collect::<Vec<_>>().join("; "))
}

fn warnings(paged: &[Run], native: &[Run]) -> Vec<String> {
    let (runs, mut warnings) = (&[paged, native].concat(), Vec::new());
    match disagreement(runs, |run| &run.status, u8::to_string) {
        Some(which) => warnings.push(format!("the runs' exit statuses differ: {which}")),
        None if runs[0].status != 0 => {
            warnings.push(format!("every run failed with status {}", runs[0].status))
        }
        None => {}
    }
    let summary =
        |output: &Output| format!("{} with digest {:.8}", size(output.bytes), output.digest);
    if let Some(which) = disagreement(runs, |run| &run.output, summary) {
        warnings.push(format!(
            "the runs' outputs differ: {which}\n  \
             that is harmless if the command prints times or random values"
        ));
    }
    if runs.iter().all(|run| run.stats.counters.evicted_bytes == 0) {
        warnings.push(format!(
            "no run swapped, so the policies had nothing to decide\n  \
             give a --memory below the command's peak of {}",
            size(needed_bytes(runs))
        ));
    }
    warnings
}

#[cfg(test)]
pub(super) mod tests {
    use super::*;

    pub fn run(policy: &str, seconds: f64, ssd_mebibytes: u64) -> Run {
        let mut run = Run {
            seconds,
            ..Run::default()
        };
        run.stats.policy = policy.to_owned();
        run.stats.counters.evicted_bytes = 1;
        run.stats.counters.ssd.bytes_written = ssd_mebibytes << 20;
        run
    }

    #[test]
    fn each_policy_shows_its_median_run_and_its_saving() {
        let turns = [(3.0, 9.0, 10), (1.0, 5.0, 25), (2.0, 4.0, 90)];
        let runs = turns.map(|(baseline, hybrid, written)| {
            [
                run("ssd-only", baseline, 100),
                run("hybrid", hybrid, written),
            ]
        });
        let comparison = Comparison::new(&["sort".into()], runs.concat());
        let rows = comparison.rows();
        assert_eq!(
            rows[1],
            ["ssd-only", "2.00 s", "0%", "0", "0", "100 MiB", "0 B", "0%"]
        );
        assert_eq!(
            rows[2],
            ["hybrid", "5.00 s", "0%", "0", "0", "25.0 MiB", "0 B", "75%"]
        );
        assert!(comparison.conditions().contains("median of 3 runs"));
        assert!(comparison.warnings.is_empty());
    }

    #[test]
    fn a_run_that_differs_is_named() {
        let mut runs = ["ssd-only", "hybrid", "raid"].map(|policy| run(policy, 1.0, 1));
        runs[1].output.digest = "0123456789".to_owned();
        runs[2].status = 7;
        let comparison = Comparison::new(&["sort".into()], runs.into());
        let [statuses, outputs] = comparison.warnings.as_slice() else {
            panic!("{:?}", comparison.warnings)
        };
        assert!(
            statuses.ends_with("0 under hybrid, ssd-only; 7 under raid"),
            "{statuses}"
        );
        assert!(outputs.contains("01234567 under hybrid\n"), "{outputs}");
        assert_eq!(comparison.status(), 7);
    }

    #[test]
    fn the_command_line_keeps_its_words_apart_and_cannot_steer_a_terminal() {
        let command = ["sh", "-c", "echo 'a'", "", "\x1b[2J"].map(OsString::from);
        let line = Comparison::new(&command, vec![run("hybrid", 1.0, 0)]).command_line();
        assert_eq!(line, r"sh -c 'echo '\''a'\''' '' '\u{1b}[2J'");
    }
}
