//! A closer look at single runs: disk addresses (figure 4), QoS (figure 6) and overhead (figure 7).

use hybridswap_core::policy::PolicyKind::{self, Hybrid, HybridPaper, Raid};
use hybridswap_paper_workloads::Kind;

use super::{case, pool};
use crate::case::{Case, Watch, Work};
use crate::experiments::{Section, always, unless_quick};
use crate::measurement::{DiskRequest, MEBIBYTE, Measurement};
use crate::report::Target::AtMost;
use crate::report::Unit::{Count, Percent};
use crate::report::{Findings, Plot, Shape, Table, label};
use crate::results::Results;

pub const ADDRESSES: Section = Section {
    name: "addresses",
    title: "Disk addresses over time (figure 4)",
    repeats: 1,
    by_default: always,
    cases: |_| ADDRESS_POLICIES.map(logged).into(),
    findings: address_findings,
};

pub const QOS: Section = Section {
    name: "qos",
    title: "A stall bound (figure 6)",
    repeats: 1,
    by_default: unless_quick,
    cases: |setup| {
        QOS_RUNS[..setup.sized(3, 2)]
            .iter()
            .map(|&(policy, bound)| three_images(policy, bound))
            .collect()
    },
    findings: qos_findings,
};

pub const OVERHEAD: Section = Section {
    name: "overhead",
    title: "The cost of history and sequences (figure 7)",
    repeats: 3,
    by_default: always,
    cases: |_| Kind::ALL.map(|kind| case(kind, Hybrid)).into(),
    findings: overhead_findings,
};

const ADDRESS_POLICIES: [PolicyKind; 2] = [Hybrid, Raid];
const PAGE_BYTES: f64 = 4096.0;

fn logged(policy: PolicyKind) -> Case {
    Work::paper(Kind::Image).in_pool(pool(policy).watching(Watch::DiskRequests))
}

fn address_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "One second of the disk's requests during Image, from its middle read, in the order of submission.",
        &[
            "policy",
            "requests",
            "mean size, KiB",
            "requests that do not follow the one before",
        ],
    );
    let mean_size = |run: &Measurement| {
        let pages: u64 = run.disk_requests.iter().map(|request| request.pages).sum();
        pages as f64 * PAGE_BYTES / 1024.0 / run.disk_requests.len() as f64
    };
    let jumps = |run: &Measurement| {
        run.disk_requests
            .windows(2)
            .filter(|pair| pair[0].slot + pair[0].pages != pair[1].slot)
            .count() as f64
    };
    let plots = ADDRESS_POLICIES.map(|policy| {
        let case = logged(policy);
        table.row([
            label(policy.name()),
            results
                .values(&case, |run| run.disk_requests.len() as f64)
                .cell(Count),
            results.values(&case, mean_size).cell(Count),
            results.values(&case, jumps).cell(Count),
        ]);
        let (name, title) = (
            format!("addresses-{}", policy.name()),
            format!("Figure 4: the disk under {}", policy.name()),
        );
        let mut plot = Plot::new(&name, &title, "address, MiB", Shape::Lines("seconds"));
        let point =
            |request: &DiskRequest| (request.seconds, request.slot as f64 * PAGE_BYTES / MEBIBYTE);
        plot.line(
            policy.name(),
            results
                .latest(&case)
                .into_iter()
                .flat_map(|run| &run.disk_requests)
                .map(point),
        );
        plot
    });
    Findings::new([table], plots)
}

const QOS_RUNS: [(PolicyKind, Option<u32>); 3] =
    [(Hybrid, None), (Hybrid, Some(70)), (HybridPaper, Some(70))];

fn three_images(policy: PolicyKind, bound: Option<u32>) -> Case {
    let pool = pool(policy).watching(Watch::StallRatios);
    let pool = bound
        .into_iter()
        .fold(pool, |pool, percent| pool.bounded(percent, 0));
    Work::paper_instances(Kind::Image, 3).in_pool(pool)
}

fn qos_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "The share of its run that each of three Image instances stalled. In the paper a bound of 70% \
         holds for the first, and the others come near 90%.",
        &["policy", "bound on the first", "first", "second", "third"],
    );
    let plots = QOS_RUNS.map(|(policy, bound)| {
        let case = three_images(policy, bound);
        let bound_text = bound.map_or("none".to_owned(), |percent| format!("{percent}%"));
        let name = format!("qos-{}-{}", policy.name(), bound_text.trim_end_matches('%'));
        let title = format!(
            "Figure 6: {}, bound on instance 1: {bound_text}",
            policy.name()
        );
        let mut plot = Plot::new(&name, &title, "stalled so far, %", Shape::Lines("seconds"));
        let cells = [0, 1, 2].map(|instance| {
            let curve = |run: &Measurement| -> Vec<(f64, f64)> {
                run.instances[instance]
                    .stall_ratios
                    .iter()
                    .map(|&(at, ratio)| (at, 100.0 * ratio))
                    .collect()
            };
            plot.line(
                format!("instance {}", instance + 1),
                results.latest(&case).map(curve).unwrap_or_default(),
            );
            results
                .values(&case, |run| {
                    curve(run).last().map_or(f64::NAN, |point| point.1)
                })
                .cell(Percent)
        });
        table.row(
            [label(policy.name()), label(bound_text)]
                .into_iter()
                .chain(cells),
        );
        plot
    });
    Findings::new([table], plots)
}

fn overhead_findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "The time that the pager counts while it prices pages and chooses their devices, under `hybrid`. \
         Each page's time of access is kept under every policy, and is not in it.",
        &["workload", "milliseconds", "share of the run", "target"],
    );
    // Runs that were saved without the figure have a zero.
    let counted = |run: &Measurement| match run.pool.placement_seconds {
        0.0 => f64::NAN,
        seconds => seconds,
    };
    for kind in Kind::ALL {
        let case = case(kind, Hybrid);
        let share = results.values(&case, |run| 100.0 * counted(run) / run.seconds);
        table.row([
            label(Work::paper(kind)),
            results
                .values(&case, |run| 1000.0 * counted(run))
                .cell(Count),
            share.cell(Percent),
            share.verdict(AtMost(1.0), Percent),
        ]);
    }
    Findings::new([table], [])
}
