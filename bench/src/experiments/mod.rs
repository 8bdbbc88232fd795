//! The experiments. Each section names its cases, and draws its findings from their results.

pub mod disk;
pub mod kernel;
pub mod paper;
pub mod placement;
pub mod qos;
pub mod throughput;
pub mod wear;

use crate::case::Case;
use crate::report::Findings;
use crate::results::{Results, Setup};

pub struct Experiment {
    pub name: &'static str,
    /// The most important first.
    pub sections: &'static [Section],
    /// The time limit of the full form and of the quick one, if it promises any.
    pub seconds: Option<(u32, u32)>,
}

pub struct Section {
    /// For `--only`.
    pub name: &'static str,
    pub title: &'static str,
    /// Runs of each case, unless the user says otherwise.
    pub repeats: usize,
    /// Whether it runs in this setup without being asked for by name.
    pub by_default: fn(Setup) -> bool,
    /// One turn, in the order in which it runs.
    pub cases: fn(Setup) -> Vec<Case>,
    pub findings: fn(&Results) -> Findings,
}

pub const ALL: [Experiment; 7] = [
    disk::EXPERIMENT,
    placement::EXPERIMENT,
    throughput::EXPERIMENT,
    qos::EXPERIMENT,
    paper::EXPERIMENT,
    kernel::EXPERIMENT,
    wear::EXPERIMENT,
];

fn always(_: Setup) -> bool {
    true
}

fn unless_quick(setup: Setup) -> bool {
    !setup.quick
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::measurement::{DeviceFigure, DiskRequest, Instance, Measurement};
    use crate::report::{self, Layout};
    use crate::results::Sample;

    /// A run with something in every field that a section reads.
    fn made_up_run(seconds: f64) -> Measurement {
        let output = serde_json::json!({ "stall_ratio": 0.3, "timeline": vec![0.3; 20] });
        let instance = Instance {
            digest: None,
            output,
            stall_ratios: vec![(1.0, 0.2), (2.0, 0.3)],
        };
        let mut run = Measurement {
            seconds,
            bytes_written: 1 << 30,
            ..Measurement::default()
        };
        run.instances = vec![instance; 3];
        run.disk_requests = vec![
            DiskRequest {
                seconds,
                slot: 7,
                pages: 8
            };
            2
        ];
        run.devices = vec![DeviceFigure::default()];
        run.pool.sequence_sizes = vec![1, 2, 3];
        run.pool.counters.ssd.bytes_written = 1 << 30;
        run.pool.counters.major_faults = 100;
        run.pool.placement_seconds = 0.01;
        run
    }

    #[test]
    fn every_section_reports_the_cases_that_it_runs_and_nothing_without_them() {
        let folder = tempfile::tempdir().unwrap();
        let layout = Layout {
            plots: folder.path(),
            link_prefix: "",
            heading: "##",
        };
        for section in ALL.iter().flat_map(|experiment| experiment.sections) {
            let mut results = Results::default();
            let page = report::render(&results, &[section], &layout).unwrap();
            assert!(!page.contains(section.title), "{page}");

            for (case, seconds) in (section.cases)(results.setup).into_iter().zip(1..) {
                let outcome = Ok(made_up_run(f64::from(seconds)));
                results.samples.push(Sample {
                    case,
                    build: 0,
                    outcome,
                });
            }
            let saved = folder.path().join("saved.json");
            results.save(&saved).unwrap();
            let page = report::render(&Results::load(&saved).unwrap(), &[section], &layout);
            assert!(page.unwrap().contains(section.title), "{}", section.name);
        }
    }
}
