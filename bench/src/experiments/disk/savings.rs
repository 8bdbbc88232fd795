//! `hybrid` with its default allowance: without compression, and with every default on.

use super::{Group, Method, Pair, Subject, TODAY, profiles, programs, subjects};
use crate::case::Case;
use crate::experiments::{Section, always};
use crate::measurement::Measurement;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::Unit::{Change, Count, Decimal, Percent};
use crate::report::{Cell, Findings, Table, Values, label};
use crate::results::{Results, Setup};

pub const DISK_ALONE: Section = Section {
    name: "alone",
    title: "The disk alone",
    repeats: 1,
    by_default: always,
    cases: |setup| alone_cases(setup, Method::usual(setup)),
    findings: |results| alone_findings(results, Method::usual(results.setup)),
};

pub const LIVE: Section = Section {
    name: "live",
    title: "The disk alone, live",
    repeats: 1,
    by_default: |_| false,
    cases: |setup| alone_cases(setup, Method::Live),
    findings: |results| alone_findings(results, Method::Live),
};

pub const DEFAULTS: Section = Section {
    name: "defaults",
    title: "With every default on",
    repeats: 1,
    by_default: always,
    cases: |setup| {
        programs(setup, Method::Live)
            .iter()
            .map(with_defaults)
            .flat_map(Pair::cases)
            .collect()
    },
    findings: defaults_findings,
};

/// The least that the paper's workloads should save on average.
const SAVING_TARGETS: [(&str, f64); 2] = [("paper", 35.0), (TODAY, 25.0)];
const HEADER: [&str; 8] = [
    "work",
    "budget, MiB",
    "SSD alone, s",
    "change in time",
    "target",
    "SSD alone, MiB written",
    "saved",
    "target",
];

pub fn with_defaults(subject: &Subject) -> Pair {
    subject.by(Method::Live).pair(TODAY, &["--compress=auto"])
}

fn alone_cases(setup: Setup, method: Method) -> Vec<Case> {
    let all = subjects(setup, method);
    let pairs = (profiles(setup).iter()).flat_map(|on| all.iter().map(|own| own.pair(on, &[])));
    pairs.flat_map(Pair::cases).collect()
}

fn cells(results: &Results, subject: &Subject, pair: &Pair) -> [Cell; 8] {
    let baseline = |figure: fn(&Measurement) -> f64| results.values(&pair.baseline, figure);
    let (slowdown, saved) = (pair.slowdown(results), pair.saved(results));
    [
        label(subject.name()),
        baseline(Measurement::budget_mebibytes).cell(Count),
        baseline(Measurement::seconds).cell(Decimal),
        slowdown.cell(Change),
        results.verdict(&pair.rival, &slowdown, AtMost(5.0), Change),
        baseline(Measurement::ssd_mebibytes_written).cell(Count),
        saved.cell(Percent),
        saved.verdict(AtLeast(0.0), Percent),
    ]
}

fn alone_findings(results: &Results, method: Method) -> Findings {
    let all = subjects(results.setup, method);
    let mut means = Table::new(
        "SSD writes that the paper's workloads save on average. The paper has 29%.",
        &["devices", "saved", "target"],
    );
    let mut tables = Vec::new();
    for &profile in profiles(results.setup) {
        let more = [
            "method",
            "cost by the pager's account",
            "read in stretches of 1 MiB",
            "target",
        ];
        let caption = format!("On `{profile}`, with `--compress 0`.");
        let mut table = Table::new(&caption, &[&HEADER[..], &more].concat());
        for subject in &all {
            let pair = subject.pair(profile, &[]);
            let cost = results.values(&pair.rival, |run| {
                100.0 * run.pool.disk_cost_seconds / run.seconds
            });
            let sequential = results.values(&pair.rival, Measurement::sequential_percent);
            table.row(cells(results, subject, &pair).into_iter().chain([
                label(subject.method.name()),
                cost.cell(Change),
                sequential.cell(Percent),
                sequential.verdict(AtLeast(90.0), Percent),
            ]));
        }
        tables.push(table);
        let paper = all.iter().filter(|own| own.group == Group::Paper);
        let mean = Values::mean(paper.map(|own| own.pair(profile, &[]).saved(results)));
        let target = SAVING_TARGETS.iter().find(|own| own.0 == profile);
        means.row([
            label(profile),
            mean.cell(Percent),
            target.map_or(label(""), |own| mean.verdict(AtLeast(own.1), Percent)),
        ]);
    }
    Findings::new(tables.into_iter().chain([means]), [])
}

fn defaults_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        &format!("Live on `{TODAY}`, with `--compress auto`."),
        &HEADER,
    );
    for subject in programs(results.setup, Method::Live) {
        table.row(cells(results, &subject, &with_defaults(&subject)));
    }
    Findings::new([table], [])
}
