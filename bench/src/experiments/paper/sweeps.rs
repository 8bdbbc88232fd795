//! One setting varied at a time: the SSD (table IV), memory (figure 3) and concurrency (figure 5).

use std::fmt::Display;

use hybridswap_core::policy::PolicyKind;
use hybridswap_paper_workloads::Kind;

use super::{POLICIES, by_policy, full_and_emulated, pool};
use crate::case::{Case, Memory, PAPER_PROFILE, PoolSetup, Work};
use crate::experiments::{Section, unless_quick};
use crate::measurement::Measurement;
use crate::report::Unit::{self, Count, Decimal};
use crate::report::{Findings, Plot, Shape, Table, label};
use crate::results::Results;

pub const TWO_SSDS: Section = Section {
    name: "ssds",
    title: "Two SSDs (table IV)",
    repeats: 1,
    by_default: full_and_emulated,
    cases: |_| SSDS.cases(),
    findings: ssd_findings,
};

pub const MEMORY: Section = Section {
    name: "memory",
    title: "Memory size (figure 3)",
    repeats: 1,
    by_default: unless_quick,
    cases: |_| SIZES.cases(),
    findings: memory_findings,
};

pub const CONCURRENCY: Section = Section {
    name: "concurrency",
    title: "Concurrency (figure 5)",
    repeats: 1,
    by_default: unless_quick,
    cases: |_| INSTANCES.cases(),
    findings: concurrency_findings,
};

/// Every policy at each value of a setting.
struct Sweep<T: 'static> {
    setting: &'static str,
    values: &'static [T],
    case: fn(T, PolicyKind) -> Case,
}

const SSDS: Sweep<&str> = Sweep {
    setting: "profile",
    values: &[PAPER_PROFILE, "paper-intel"],
    case: |profile, policy| Work::paper(Kind::Image).in_pool(pool(policy).on(profile)),
};

const SIZES: Sweep<u64> = Sweep {
    setting: "the paper's memory, MB",
    values: &[500, 1000, 1500, 2000],
    case: |size, policy| {
        Work::paper(Kind::Memcached)
            .in_pool(PoolSetup::emulated(policy, Memory::PaperMegabytes(size)))
    },
};

const INSTANCES: Sweep<usize> = Sweep {
    setting: "instances",
    values: &[4, 5, 6, 7],
    case: |instances, policy| Work::paper_instances(Kind::Inverse, instances).in_pool(pool(policy)),
};

type Figure = fn(&Measurement) -> f64;

impl<T: Copy + Display> Sweep<T> {
    fn cases(&self) -> Vec<Case> {
        self.values
            .iter()
            .flat_map(|&value| POLICIES.map(|policy| (self.case)(value, policy)))
            .collect()
    }

    fn table(&self, results: &Results, caption: &str, figure: Figure, unit: Unit) -> Table {
        let mut table = Table::new(caption, &by_policy(&[self.setting], &[]));
        for &value in self.values {
            let cells = POLICIES.map(|policy| {
                results
                    .values(&(self.case)(value, policy), figure)
                    .cell(unit)
            });
            table.row([label(value)].into_iter().chain(cells));
        }
        table
    }

    fn plot(
        &self,
        results: &Results,
        name: &str,
        title: &str,
        y_axis: &'static str,
        figure: Figure,
    ) -> Plot {
        let groups = self.values.iter().map(T::to_string).collect();
        let mut plot = Plot::new(name, title, y_axis, Shape::Bars(groups));
        for policy in POLICIES {
            let median = |&value: &T| results.values(&(self.case)(value, policy), figure).median();
            plot.bars(policy.name(), self.values.iter().map(median));
        }
        plot
    }
}

fn ssd_findings(results: &Results) -> Findings {
    let seconds = "Seconds for Image. The paper's SSD-only, RAID and hybrid swap take 108, 144 and 103 s \
        on its OCZ drive (`paper`), and 104, 143 and 104 s on its Intel drive.";
    let faults = "Major faults. The paper has 53,557, 64,160 and 37,929 on the OCZ drive, \
        and 58,459, 62,457 and 35,218 on the Intel.";
    let tables = [
        SSDS.table(results, seconds, Measurement::seconds, Decimal),
        SSDS.table(results, faults, Measurement::major_faults, Count),
    ];
    Findings::new(tables, [])
}

fn memory_findings(results: &Results) -> Findings {
    let rate = Measurement::queries_a_second;
    let queries = "Memcached's queries a second. With the least memory, the paper's hybrid swap is 5.5% \
        slower than its SSD-only swap and 22% faster than its RAID.";
    let writes = "MiB written to the SSD. With the least memory, the paper saves 40%.";
    let tables = [
        SIZES.table(results, queries, rate, Count),
        SIZES.table(results, writes, Measurement::ssd_mebibytes_written, Count),
    ];
    let title = "Figure 3: Memcached by the paper's memory in MB";
    Findings::new(
        tables,
        [SIZES.plot(results, "memory", title, "queries a second", rate)],
    )
}

fn concurrency_findings(results: &Results) -> Findings {
    let faults = Measurement::major_faults;
    let waiting: Figure = |run| run.pool.fault_latency.sum_seconds;
    let faults_caption = "Matrix's major faults. The paper's hybrid swap has 49% fewer.";
    let waiting_caption = "Seconds spent in faults, summed over the instances. The paper's hybrid swap \
        has 20% less I/O time than its SSD-only swap and 43% less than its RAID.";
    let tables = [
        INSTANCES.table(results, faults_caption, faults, Count),
        INSTANCES.table(results, waiting_caption, waiting, Decimal),
    ];
    let plots = [
        INSTANCES.plot(
            results,
            "concurrency-faults",
            "Figure 5a: Matrix by instances",
            "major faults",
            faults,
        ),
        INSTANCES.plot(
            results,
            "concurrency-time",
            "Figure 5b: Matrix by instances",
            "seconds in faults",
            waiting,
        ),
    ];
    Findings::new(tables, plots)
}
