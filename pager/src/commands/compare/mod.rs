//! `hybridswap compare`.

mod comparison;
mod curve;
mod html;
mod input;
mod table;
mod trial;
mod wear;

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use clap::parser::ValueSource;
use clap::{ArgMatches, Args, ValueHint, value_parser};
use hybridswap_core::policy::PolicyKind;
use hybridswap_protocol::parse_bound;
use hybridswap_protocol::text::{shown, size};

use super::failure::{Failure, Outcome};
use super::log::say;
use crate::pool::{Budget, Memory, PoolOptions, named, parse_allowance};
use comparison::{Comparison, Run};
use input::Input;
use trial::Trial;

/// The others' savings are counted against this one.
const BASELINE: PolicyKind = PolicyKind::SsdOnly;
const NAME_A_DISK: &str = "name one with --disk PATH, or model one with --emulate paper";

/// Run a command under each policy or in several budgets, and show what each cost
///
/// With a list such as --memory 200M,400M,800M it runs in each of those, and once without a pool.
///
/// Every run gets the same standard input. The command's standard output is compared, not shown.
/// The exit status is that of the first run that failed, or 0.
#[derive(Args)]
#[command(mut_arg("memory", |arg| arg.value_delimiter(',').value_name("SIZES")))]
pub struct Compare {
    /// The policies to compare [default: all that the devices allow; with --policy, that one and
    /// ssd-only; with several budgets, only --policy]
    #[arg(long, value_name = "NAMES", value_delimiter = ',', ignore_case = true)]
    #[arg(value_parser = named(PolicyKind::ALL, PolicyKind::name))]
    policies: Vec<PolicyKind>,

    /// Also run hybrid with each of these as its --disk-allowance [default: 10%,30%,100% with
    /// --html, a disk and no choice of policies]
    #[arg(long, value_name = "PERCENTS", value_delimiter = ',')]
    #[arg(value_parser = parse_allowance, allow_hyphen_values = true)]
    allowances: Vec<u32>,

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
        let budgets = budgets(matches)?;
        let is_sweep = budgets.len() > 1;
        let policies = match is_sweep && self.policies.is_empty() {
            true => vec![self.options.policy],
            false => self.chosen_policies(policy_is_typed && !is_sweep)?,
        };
        if let Some(path) = &self.html {
            // A bad path should waste no runs, and a failed run should cost no earlier page.
            let opened = File::options().append(true).create(true).open(path);
            opened.map_err(|error| cannot_write(path, &error))?;
        }
        let input = Input::of_this_process()?;
        let is_all = self.policies.is_empty() && !policy_is_typed && !is_sweep;
        let (contenders, tuning) = (self.contenders(&policies, is_all)?, self.options.tuning);
        let in_each = |&own| budgets.iter().map(move |&budget| (own, budget));
        let setups: Vec<_> = contenders.iter().flat_map(in_each).collect();
        let count = setups.len() * usize::from(self.repeats);
        let (mut runs, mut native_runs) = (Vec::new(), Vec::new());
        for (&((policy, allowance), budget), number) in setups.iter().cycle().zip(1..=count) {
            let mut name = comparison::policy_name(policy.name(), allowance);
            if let Some(bytes) = budget.filter(|_| is_sweep) {
                self.options.memory = Some(Memory::Bytes(bytes));
                name += &format!(" in {}", size(bytes));
            }
            self.notice(&format!("run {number} of {count}: {name}"));
            self.options.policy = policy;
            if contenders.len() > 1 {
                self.options.tuning = wear::tuning_of(policy, allowance, tuning);
            }
            let run = match trial::run(&self.run_arguments(), &input)? {
                Trial::Ran(run) => Run {
                    disk_allowance_thousandths: allowance,
                    ..*run
                },
                Trial::Refused { status } => return Ok(status),
            };
            // A budget that follows the free memory would differ from run to run.
            self.options.memory = Some(Memory::Bytes(run.stats.budget_bytes));
            runs.push(run);
            if is_sweep && number % setups.len() == 0 {
                self.notice("a run without a pool");
                native_runs.push(trial::run_natively(&self.command, &input)?);
            }
        }
        self.present(&Comparison::new(&self.command, runs).beside(native_runs))
    }

    fn notice(&self, message: &str) {
        if !self.quiet {
            say(message);
        }
    }

    fn has_disk(&self) -> bool {
        !self.options.disk.is_empty() || self.options.emulate.is_some()
    }

    /// The policies, and then `hybrid` with each further allowance.
    fn contenders(
        &self,
        policies: &[PolicyKind],
        is_all: bool,
    ) -> Result<Vec<(PolicyKind, Option<u32>)>, Failure> {
        let mut allowances = self.allowances.clone();
        if !allowances.is_empty() && !self.has_disk() {
            return Err(Failure::new(format!(
                "--allowances needs a disk\n  {NAME_A_DISK}"
            )));
        } else if allowances.is_empty() && is_all && self.has_disk() && self.html.is_some() {
            allowances.extend(wear::ALLOWANCES);
        }
        allowances.sort_unstable();
        allowances.dedup();
        let widened = allowances
            .into_iter()
            .map(|own| (PolicyKind::Hybrid, Some(own)));
        Ok(policies
            .iter()
            .map(|&own| (own, None))
            .chain(widened)
            .collect())
    }

    fn chosen_policies(&self, policy_is_typed: bool) -> Result<Vec<PolicyKind>, Failure> {
        let has_disk = self.has_disk();
        let can_run = |policy: &PolicyKind| has_disk || !policy.needs_disk();
        let cure = NAME_A_DISK;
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

/// Those of a list in bytes, from the least. Without a list, one `None`.
fn budgets(matches: &ArgMatches) -> Result<Vec<Option<u64>>, Failure> {
    let asked: Vec<&Memory> = matches.get_many("memory").into_iter().flatten().collect();
    if asked.len() < 2 {
        return Ok(vec![None]);
    }
    let bytes = |&memory| Ok(Some(Budget::choose(Some(memory))?.bytes));
    let mut budgets = asked
        .into_iter()
        .map(bytes)
        .collect::<Result<Vec<_>, Failure>>()?;
    budgets.sort_unstable();
    budgets.dedup();
    Ok(budgets)
}

fn cannot_write(path: &Path, error: &io::Error) -> Failure {
    Failure::new(format!(
        "cannot write the page to {}: {error}\n  \
         give --html a file in a folder that you may write to",
        shown(path)
    ))
}
