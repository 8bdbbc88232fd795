//! What the paper leaves open: other programs, plain readahead, and today's devices.

use hybridswap_core::policy::PolicyKind::{Hybrid, SsdOnly};
use hybridswap_paper_workloads::Kind;

use super::{case, full_and_emulated, pool};
use crate::case::{Case, Memory, PoolSetup, Work};
use crate::experiments::{Section, unless_quick};
use crate::measurement::Measurement;
use crate::report::Target::{AtLeast, AtMost};
use crate::report::Unit::{Change, Count, Decimal, Percent};
use crate::report::{Findings, Table, label};
use crate::results::Results;

pub const UNTUNED: Section = Section {
    name: "untuned",
    title: "Two other programs",
    repeats: 3,
    by_default: unless_quick,
    cases: |_| {
        UNTUNED_PROGRAMS
            .into_iter()
            .flat_map(at_half_its_peak)
            .collect()
    },
    findings: untuned_findings,
};

pub const READAHEAD: Section = Section {
    name: "readahead",
    title: "Prefetching without placement",
    repeats: 1,
    by_default: unless_quick,
    cases: |_| Kind::ALL.into_iter().flat_map(readahead_cases).collect(),
    findings: readahead_findings,
};

pub const TODAY: Section = Section {
    name: "today",
    title: "Today's devices",
    repeats: 1,
    by_default: full_and_emulated,
    cases: |_| {
        today()
            .flat_map(|(profile, kind)| on_profile(profile, kind))
            .collect()
    },
    findings: today_findings,
};

/// Keep these out of all tuning of placement, or they prove nothing.
const UNTUNED_PROGRAMS: [&str; 2] = ["zstd", "node"];

fn at_half_its_peak(program: &str) -> [Case; 2] {
    [SsdOnly, Hybrid].map(|policy| {
        Work::real(program).in_pool(PoolSetup::emulated(policy, Memory::PercentOfPeak(50)))
    })
}

fn untuned_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "`hybrid` against `ssd-only`, at half the program's peak.",
        &[
            "program",
            "ssd-only, s",
            "SSD writes saved",
            "target",
            "change in time",
            "target",
        ],
    );
    for program in UNTUNED_PROGRAMS {
        let [ssd_only, hybrid] = at_half_its_peak(program);
        let saved = results.reduction(&hybrid, &ssd_only, Measurement::ssd_mebibytes_written);
        let change = results.slowdown(&hybrid, &ssd_only);
        table.row([
            label(program),
            results
                .values(&ssd_only, Measurement::seconds)
                .cell(Decimal),
            saved.cell(Percent),
            saved.verdict(AtLeast(40.0), Percent),
            change.cell(Change),
            change.verdict(AtMost(5.0), Change),
        ]);
    }
    Findings::new([table], [])
}

fn readahead_cases(kind: Kind) -> [Case; 3] {
    let eager = Work::paper(kind).in_pool(pool(SsdOnly).with_option("--readahead=256"));
    [case(kind, SsdOnly), eager, case(kind, Hybrid)]
}

fn readahead_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "`ssd-only` with a readahead of 8 and of 256 pages, beside `hybrid`.",
        &[
            "workload",
            "8, s",
            "256, s",
            "hybrid, s",
            "8, major faults",
            "256, major faults",
            "hybrid, major faults",
        ],
    );
    for kind in Kind::ALL {
        let cases = readahead_cases(kind);
        let seconds = cases
            .iter()
            .map(|case| results.values(case, Measurement::seconds).cell(Decimal));
        let faults = cases
            .iter()
            .map(|case| results.values(case, Measurement::major_faults).cell(Count));
        table.row(
            [label(Work::paper(kind))]
                .into_iter()
                .chain(seconds)
                .chain(faults),
        );
    }
    Findings::new([table], [])
}

fn today() -> impl Iterator<Item = (&'static str, Kind)> {
    ["sata", "nvme"]
        .into_iter()
        .flat_map(|profile| Kind::ALL.map(|kind| (profile, kind)))
}

fn on_profile(profile: &str, kind: Kind) -> [Case; 2] {
    [SsdOnly, Hybrid].map(|policy| Work::paper(kind).in_pool(pool(policy).on(profile)))
}

fn today_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "`hybrid` against `ssd-only`.",
        &[
            "profile",
            "workload",
            "ssd-only, s",
            "SSD writes saved",
            "change in time",
        ],
    );
    for (profile, kind) in today() {
        let [ssd_only, hybrid] = on_profile(profile, kind);
        table.row([
            label(profile),
            label(Work::paper(kind)),
            results
                .values(&ssd_only, Measurement::seconds)
                .cell(Decimal),
            results
                .reduction(&hybrid, &ssd_only, Measurement::ssd_mebibytes_written)
                .cell(Percent),
            results.slowdown(&hybrid, &ssd_only).cell(Change),
        ]);
    }
    Findings::new([table], [])
}
