//! `hybridswap compare`.

mod comparison;
mod html;
mod input;
mod table;
mod trial;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{ArgMatches, Args, ValueHint, value_parser};
use hybridswap_core::policy::PolicyKind;
use hybridswap_protocol::parse_bound;
use hybridswap_protocol::text::shown;

use super::failure::{Failure, Outcome};
use super::log::say;
use crate::pool::{PoolOptions, named};
use comparison::Comparison;
use input::Input;
use trial::Trial;

/// The others' savings are counted against this one.
const BASELINE: PolicyKind = PolicyKind::SsdOnly;

/// Run a command under each policy, and show what each cost
///
/// Every run gets the same standard input. The command's standard output is compared, not shown.
/// The exit status is that of the first run that failed, or 0.
#[derive(Args)]
pub struct Compare {
    /// The policies to compare [default: all that the devices allow; with --policy, that one and
    /// ssd-only]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = named(PolicyKind::ALL, PolicyKind::name))]
    policies: Vec<PolicyKind>,

    /// Runs of each policy, in turns. The one with the median time is shown
    #[arg(long, value_name = "COUNT", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u16).range(1..=1000), allow_negative_numbers = true)]
    repeats: u16,

    /// The most of its time that each program may stall, such as 70%
    #[arg(long, env = "HYBRIDSWAP_QOS", value_name = "BOUND")]
    #[arg(value_parser = parse_bound, allow_hyphen_values = true)]
    qos: Option<f64>,

    /// Print every run's statistics as JSON, instead of the table
    #[arg(long)]
    json: bool,

    /// Also write one self-contained page, with plots
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,

    /// Show no progress
    #[arg(long, short)]
    quiet: bool,

    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_hint = ValueHint::CommandWithArguments)]
    command: Vec<OsString>,

    #[command(flatten)]
    options: PoolOptions,
}

impl Compare {
    pub fn execute(mut self, matches: &ArgMatches) -> Outcome {
        let policy_is_typed = matches.value_source("policy") == Some(ValueSource::CommandLine);
        let policies = self.chosen_policies(policy_is_typed)?;
        if let Some(path) = &self.html {
            // A bad path should waste no runs, and a failed run should cost no earlier page.
            let opened = File::options().append(true).create(true).open(path);
            opened.map_err(|error| cannot_write(path, &error))?;
        }
        let input = Input::of_this_process()?;
        let count = policies.len() * usize::from(self.repeats);
        let mut runs = Vec::new();
        for (&policy, number) in policies.iter().cycle().zip(1..=count) {
            self.notice(&format!("run {number} of {count}: {}", policy.name()));
            self.options.policy = policy;
            let run = match trial::run(&self.run_arguments(), &input)? {
                Trial::Ran(run) => *run,
                Trial::Refused { status } => return Ok(status),
            };
            // A budget that follows the free memory would differ from run to run.
            self.options.memory = run.stats.budget_bytes.to_string().parse().ok();
            runs.push(run);
        }
        self.present(&Comparison::new(&self.command, runs))
    }

    fn notice(&self, message: &str) {
        if !self.quiet {
            say(message);
        }
    }

    fn chosen_policies(&self, policy_is_typed: bool) -> Result<Vec<PolicyKind>, Failure> {
        let has_disk = !self.options.disk.is_empty() || self.options.emulate.is_some();
        let can_run = |policy: &PolicyKind| has_disk || !policy.needs_disk();
        let cure = "name one with --disk PATH, or model one with --emulate paper";
        let mut wanted = self.policies.clone();
        if policy_is_typed {
            wanted.extend([BASELINE, self.options.policy]);
        }
        if let Some(policy) = wanted.iter().find(|policy| !can_run(policy)) {
            let name = policy.name();
            return Err(Failure::new(format!(
                "the policy {name} needs a disk\n  {cure}"
            )));
        }
        if wanted.is_empty() {
            wanted.push(BASELINE);
            wanted.extend(PolicyKind::ALL.iter().copied().filter(can_run));
        }
        if !has_disk {
            self.notice(&format!(
                "without a disk, every policy writes to the SSD alone\n  {cure}"
            ));
        }
        let mut policies = Vec::new();
        for policy in wanted {
            if !policies.contains(&policy) {
                policies.push(policy);
            }
        }
        Ok(policies)
    }

    fn run_arguments(&self) -> Vec<OsString> {
        let mut arguments = self.options.arguments();
        arguments.extend(
            self.qos
                .map(|bound| format!("--qos={}%", bound * 100.0).into()),
        );
        arguments.push("--".into());
        arguments.extend_from_slice(&self.command);
        arguments
    }

    fn present(&self, comparison: &Comparison) -> Outcome {
        let text = if self.json {
            serde_json::to_string_pretty(comparison)? + "\n"
        } else {
            table::render(comparison)
        };
        let printed = io::stdout().write_all(text.as_bytes());
        for warning in &comparison.warnings {
            say(&format!("warning: {warning}"));
        }
        if let Some(path) = &self.html {
            fs::write(path, html::render(comparison))
                .map_err(|error| cannot_write(path, &error))?;
        }
        match printed {
            Err(error) if error.kind() != io::ErrorKind::BrokenPipe => Err(Failure::new(format!(
                "cannot print the comparison: {error}"
            ))),
            _ => Ok(comparison.status()),
        }
    }
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::new(format!(
        "cannot write the page to {}: {error}\n  \
         give --html a file in a folder that you may write to",
        shown(path)
    ))
}
