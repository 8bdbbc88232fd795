//! What the paper leaves open: how far plain read-ahead goes.

use hybridswap_core::policy::PolicyKind::{Hybrid, SsdOnly};
use hybridswap_paper_workloads::Kind;

use super::{case, pool};
use crate::case::{Case, Work};
use crate::experiments::{Section, unless_quick};
use crate::measurement::Measurement;
use crate::report::Unit::{Count, Decimal};
use crate::report::{Findings, Table, label};
use crate::results::Results;

pub const READAHEAD: Section = Section {
    name: "readahead",
    title: "Prefetching without placement",
    repeats: 1,
    by_default: unless_quick,
    cases: |_| Kind::ALL.into_iter().flat_map(readahead_cases).collect(),
    findings: readahead_findings,
};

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
