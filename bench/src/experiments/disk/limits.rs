//! How much more there is to save: with knowledge of the future, under a bound, and for more time.

use hybridswap_core::policy::PolicyKind::{DiskOnly, Hybrid, Raid, SsdOnly};
use hybridswap_replay::Policy;

use super::{Group, Method, Pair, Subject, TODAY, profiles, programs};
use crate::case::{Case, PoolSetup, Watch};
use crate::experiments::{Section, always};
use crate::measurement::Measurement;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::Unit::{Change, Count, Decimal, Percent};
use crate::report::{Findings, Plot, Shape, Table, Values, label};
use crate::results::{Results, Setup};

pub const KNOWING: Section = Section {
    name: "knowing",
    title: "Against a placement that knows the future",
    repeats: 1,
    by_default: |setup| !setup.real_devices,
    cases: |setup| {
        let pairs = replayed(setup).flat_map(|(subject, profile)| replays(&subject, profile));
        pairs.flat_map(Pair::cases).collect()
    },
    findings: knowing_findings,
};

pub const BOUND: Section = Section {
    name: "bound",
    title: "Under a stall bound",
    repeats: 1,
    by_default: always,
    cases: |setup| {
        programs(setup, Method::usual(setup))
            .iter()
            .map(bounded)
            .flat_map(Pair::cases)
            .collect()
    },
    findings: bound_findings,
};

pub const CURVE: Section = Section {
    name: "curve",
    title: "As the allowance widens",
    repeats: 1,
    by_default: always,
    cases: |setup| {
        let points = curve(setup).into_iter().flat_map(|(_, points)| points);
        points.map(|(_, case)| case).collect()
    },
    findings: curve_findings,
};

const BOUND_PERCENT: f64 = 70.0;
const ALLOWANCES: [&str; 3] = ["10%", "30%", "100%"];

/// The paper's workloads, on the devices for which they have a target.
fn replayed(setup: Setup) -> impl Iterator<Item = (Subject, &'static str)> {
    let paper = programs(setup, Method::Replayed)
        .into_iter()
        .filter(|own| own.group == Group::Paper);
    paper.flat_map(move |own| {
        profiles(setup)
            .iter()
            .take(2)
            .map(move |&on| (own.by(Method::Replayed), on))
    })
}

/// `hybrid` and `knowing`, each with the baseline.
fn replays(subject: &Subject, profile: &str) -> [Pair; 2] {
    let case = |policy: Policy| {
        subject.case(PoolSetup {
            policy: policy.name().to_owned(),
            ..subject.pool(Hybrid, profile)
        })
    };
    [Policy::Core(Hybrid), Policy::Knowing].map(|policy| Pair {
        baseline: case(Policy::Core(SsdOnly)),
        rival: case(policy),
    })
}

fn knowing_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "Replayed, with the default allowance.",
        &[
            "work",
            "devices",
            "hybrid: time",
            "saved",
            "knowing: time",
            "saved",
            "hybrid's share",
            "target",
        ],
    );
    for (subject, profile) in replayed(results.setup) {
        let [ours, knowing] = replays(&subject, profile);
        let share = (ours.saved(results).over(&knowing.saved(results))).map(|own| 100.0 * own);
        table.row([
            label(subject.name()),
            label(profile),
            ours.slowdown(results).cell(Change),
            ours.saved(results).cell(Percent),
            knowing.slowdown(results).cell(Change),
            knowing.saved(results).cell(Percent),
            share.cell(Percent),
            share.verdict(AtLeast(70.0), Percent),
        ]);
    }
    Findings::new([table], [])
}

/// Only `hybrid` has the bound, on each of its instances.
pub fn bounded(subject: &Subject) -> Pair {
    let pool = subject.pool(Hybrid, TODAY).watching(Watch::StallRatios);
    Pair {
        rival: subject.case(pool.with_option(&format!("--qos={BOUND_PERCENT}%"))),
        ..subject.pair(TODAY, &[])
    }
}

/// The highest percentage of its run that an instance stalled. One instance may be many processes.
fn worst_stall(run: &Measurement) -> f64 {
    let last = run
        .instances
        .iter()
        .filter_map(|own| own.stall_ratios.last());
    100.0
        * match (run.highest_stall_ratio, run.instances.len()) {
            (Some(replayed), _) => replayed,
            (None, 1) => run.pool.stall_ratio,
            _ => last.map(|own| own.1).fold(f64::NAN, f64::max),
        }
}

fn bound_findings(results: &Results) -> Findings {
    let method = Method::usual(results.setup);
    let mut table = Table::new(
        &format!("On `{TODAY}`, with `--qos {BOUND_PERCENT}%` and `--compress 0`."),
        &[
            "work",
            "method",
            "SSD alone: some process stalled",
            "the worst instance stalled",
            "target",
            "change in time",
            "saved",
        ],
    );
    let all = programs(results.setup, method);
    for subject in &all {
        let pair = bounded(subject);
        let stalled = results.values(&pair.rival, worst_stall);
        table.row([
            label(subject.name()),
            label(subject.method.name()),
            (results.values(&pair.baseline, |run| 100.0 * run.pool.stall_ratio)).cell(Percent),
            stalled.cell(Percent),
            stalled.verdict(AtMost(BOUND_PERCENT + 3.0), Percent),
            pair.slowdown(results).cell(Change),
            pair.saved(results).cell(Percent),
        ]);
    }
    let mean = Values::mean(all.iter().map(|own| bounded(own).saved(results)));
    let mut summary = Table::new("On average.", &["saved", "target"]);
    summary.row([mean.cell(Percent), mean.verdict(AtLeast(70.0), Percent)]);
    Findings::new([table, summary], [])
}

/// Each policy, with the allowance and the case of each of its points.
fn curve(setup: Setup) -> [(&'static str, Vec<(&'static str, Case)>); 4] {
    let subject = programs(setup, Method::usual(setup))
        .into_iter()
        .find(|own| own.work.name() == "Image");
    let subject = (subject.expect("every form has Image")).by(Method::usual(setup));
    [Hybrid, SsdOnly, Raid, DiskOnly].map(|policy| {
        let pool = subject.pool(policy, TODAY);
        let widened = ALLOWANCES.iter().filter(|_| policy == Hybrid).map(|&own| {
            (
                own,
                pool.clone().with_option(&format!("--disk-allowance={own}")),
            )
        });
        let default = if policy == Hybrid { "3%" } else { "" };
        let pools = [(default, pool.clone())].into_iter().chain(widened);
        let points = pools.map(|(allowance, pool)| (allowance, subject.case(pool)));
        (policy.name(), points.collect())
    })
}

fn curve_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        &format!(
            "Image on `{TODAY}`, with `--prefetch streams` and `--compress 0` under all, {}.",
            Method::usual(results.setup).name()
        ),
        &["policy", "allowance", "seconds", "MiB written to the SSD"],
    );
    let title = "SSD writes against run time";
    let mut plot = Plot::new(
        "curve",
        title,
        "MiB written to the SSD",
        Shape::Lines("seconds"),
    );
    for (policy, points) in curve(results.setup) {
        let mut line = Vec::new();
        for (allowance, case) in points {
            let seconds = results.values(&case, Measurement::seconds);
            let written = results.values(&case, Measurement::ssd_mebibytes_written);
            table.row([
                label(policy),
                label(allowance),
                seconds.cell(Decimal),
                written.cell(Count),
            ]);
            line.extend(seconds.median().zip(written.median()));
        }
        plot.line(policy, line);
    }
    Findings::new([table], [plot])
}
