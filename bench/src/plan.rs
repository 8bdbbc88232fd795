//! Which runs a command line asks for, and in what order.

use std::num::NonZeroUsize;

use anyhow::{Result, bail};

use crate::case::Case;
use crate::experiments::{Experiment, Section};
use crate::results::Setup;

#[derive(clap::Args, Default)]
pub struct Selection {
    /// Only these sections [default: all, or with --workload or --policy the first that has them]
    #[arg(long, value_name = "SECTIONS", value_delimiter = ',')]
    only: Vec<String>,
    /// Only these workloads
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    workload: Vec<String>,
    /// Only these policies, or `native`, `kernel` or `fio`
    #[arg(long, value_name = "NAMES", value_delimiter = ',')]
    policy: Vec<String>,
    /// Runs of each case [default: the section's own, or 1 with --quick]
    #[arg(long, value_name = "COUNT")]
    repeats: Option<NonZeroUsize>,
}

/// One run: the case should have `turn` results once it is done.
#[derive(Debug, PartialEq)]
pub struct Step {
    pub case: Case,
    pub turn: usize,
}

pub struct Plan {
    pub sections: Vec<&'static Section>,
    pub steps: Vec<Step>,
}

pub fn admits(wanted: &[String], name: &str) -> bool {
    wanted.is_empty()
        || wanted
            .iter()
            .any(|wanted| wanted.eq_ignore_ascii_case(name))
}

pub fn check_names(kind: &str, wanted: &[String], mut known: Vec<&str>) -> Result<()> {
    known.sort_unstable();
    known.dedup();
    for name in wanted {
        if !known.iter().any(|known| known.eq_ignore_ascii_case(name)) {
            bail!(
                "there is no {kind} {name:?} here\n  choose from: {}",
                known.join(", ")
            );
        }
    }
    Ok(())
}

impl Selection {
    pub fn is_everything(&self) -> bool {
        self.only.is_empty() && !self.picks_cases()
    }

    fn picks_cases(&self) -> bool {
        !self.workload.is_empty() || !self.policy.is_empty()
    }

    fn cases(&self, section: &Section, setup: Setup) -> Vec<Case> {
        let mut cases = (section.cases)(setup);
        cases.retain(|case| {
            admits(&self.workload, case.work.name()) && admits(&self.policy, case.manager.name())
        });
        cases
    }

    fn sections(&self, experiment: &Experiment, setup: Setup) -> Result<Vec<&'static Section>> {
        let all = experiment.sections;
        let cases: Vec<Case> = all
            .iter()
            .flat_map(|section| (section.cases)(setup))
            .collect();
        check_names(
            "section",
            &self.only,
            all.iter().map(|section| section.name).collect(),
        )?;
        check_names(
            "workload",
            &self.workload,
            cases.iter().map(|case| case.work.name()).collect(),
        )?;
        check_names(
            "policy",
            &self.policy,
            cases.iter().map(|case| case.manager.name()).collect(),
        )?;

        let mut sections: Vec<&Section> = all.iter().collect();
        sections.retain(|section| admits(&self.only, section.name));
        sections.retain(|section| !self.cases(section, setup).is_empty());
        if self.is_everything() {
            sections.retain(|section| (section.by_default)(setup));
        } else if self.only.is_empty() {
            sections.truncate(1);
        }
        if sections.is_empty() {
            bail!("no case matches all that was asked for\n  see them with --list");
        }
        Ok(sections)
    }

    /// A section's cases take turns, so that a change in the machine's speed touches all alike.
    pub fn plan(&self, experiment: &Experiment, setup: Setup) -> Result<Plan> {
        let sections = self.sections(experiment, setup)?;
        let mut steps = Vec::new();
        for section in &sections {
            let repeats = self
                .repeats
                .map_or(setup.sized(section.repeats, 1), NonZeroUsize::get);
            for turn in 1..=repeats {
                for step in self
                    .cases(section, setup)
                    .into_iter()
                    .map(|case| Step { case, turn })
                {
                    // Sections share cases.
                    if !steps.contains(&step) {
                        steps.push(step);
                    }
                }
            }
        }
        Ok(Plan { sections, steps })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::experiments::paper;

    fn plan(workload: &str, policies: &[&str]) -> Result<Plan> {
        let selection = Selection {
            workload: vec![workload.to_owned()],
            policy: policies.iter().map(|&policy| policy.to_owned()).collect(),
            repeats: NonZeroUsize::new(2),
            ..Selection::default()
        };
        selection.plan(&paper::EXPERIMENT, Setup::default())
    }

    #[test]
    fn the_chosen_cases_of_the_first_section_take_turns() {
        let steps = plan("cc", &["hybrid", "raid"]).unwrap().steps;
        let names: Vec<String> = steps.iter().map(|step| step.case.to_string()).collect();
        assert_eq!(names, ["CC (6), raid", "CC (6), hybrid"].repeat(2));
    }

    #[test]
    fn an_unknown_name_gets_the_known_ones() {
        let error = plan("matrics", &[]).err().unwrap().to_string();
        assert!(
            error.contains("matrics") && error.contains("Matrix"),
            "{error}"
        );
    }
}
