//! What a disk saves and costs. The baseline is the same pool under `ssd-only --prefetch streams`.

mod limits;
mod savings;

use hybridswap_core::policy::PolicyKind::{self, Hybrid, SsdOnly};
use hybridswap_paper_workloads::Kind;

use super::Experiment;
use crate::case::{Case, Manager, Memory, PAPER_MEGABYTES, PoolSetup, Work};
use crate::measurement::Measurement;
use crate::report::Unit::{Change, Count, Percent};
use crate::report::{Cell, Summary, Table, Values, label};
use crate::results::{Results, Setup};

pub const EXPERIMENT: Experiment = Experiment {
    name: "disk",
    sections: &[
        savings::DISK_ALONE,
        limits::KNOWING,
        limits::BOUND,
        limits::CURVE,
        savings::DEFAULTS,
        savings::LIVE,
    ],
    summary: Some(summary),
    seconds: None,
};

#[derive(Clone, Copy, PartialEq, Eq)]
enum Group {
    Paper,
    /// The placement was tuned on recordings of these programs, and of the paper's.
    Tuned,
    Untuned,
    /// It faults so often that a run in 1 GiB would take ten minutes or more.
    Small,
    Pattern,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Method {
    Live,
    Replayed,
}

impl Method {
    /// For the sections that have many cases. At full size, their live runs would take hours.
    fn usual(setup: Setup) -> Self {
        match setup.quick || setup.real_devices {
            true => Self::Live,
            false => Self::Replayed,
        }
    }

    fn name(self) -> &'static str {
        match self {
            Self::Live => "live",
            Self::Replayed => "replayed",
        }
    }
}

/// A piece of work in its budget.
#[derive(Clone)]
struct Subject {
    work: Work,
    memory: Memory,
    group: Group,
    method: Method,
}

/// Each with the percentage of its size that should make its budget 1 GiB or a little more.
const PAPER: [(Kind, u32); 4] = [
    (Kind::Memcached, 1450),
    (Kind::Image, 360),
    (Kind::Correlation, 290),
    (Kind::Inverse, 315),
];
const JOBS: [(&str, u32, Group); 8] = [
    ("sort", 100, Group::Tuned),
    ("imagemagick", 300, Group::Tuned),
    ("java", 390, Group::Tuned),
    ("duckdb", 100, Group::Untuned),
    ("pandas", 100, Group::Untuned),
    ("go", 220, Group::Untuned),
    ("sqlite", 100, Group::Small),
    ("node", 100, Group::Small),
];
const ORDERS: [&str; 3] = ["sequential", "shuffle", "random"];
const QUICK: [&str; 5] = ["Image", "Matrix", "sqlite", "node", "sequential"];

fn subjects(setup: Setup, method: Method) -> Vec<Subject> {
    let paper = PAPER.map(|(kind, percent)| Subject {
        work: Work::paper(kind).scaled(setup.sized(percent, 100)),
        memory: Memory::PaperMegabytes(PAPER_MEGABYTES),
        group: Group::Paper,
        // Replay moves several instances in step, which blurs their times and their own stalls.
        method: Method::Live,
    });
    let jobs = JOBS.map(|(name, percent, group)| Subject {
        work: Work::job(name).scaled(setup.sized(percent, 100)),
        memory: Memory::PercentOfPeak(50),
        group,
        method,
    });
    let budget = setup.sized(1024, 32);
    let patterns = ORDERS.map(|order| Subject {
        work: Work::pattern(
            order,
            format!("--size {}M --order {order} --passes 3", 2 * budget),
        ),
        memory: Memory::Mebibytes(budget),
        group: Group::Pattern,
        method,
    });
    let mut all = [&paper[..], &jobs, &patterns].concat();
    all.retain(|own| !setup.quick || QUICK.contains(&own.work.name()));
    all
}

/// The subjects that are real programs, in the form's own size.
fn programs(setup: Setup, method: Method) -> Vec<Subject> {
    let mut all = subjects(setup, method);
    all.retain(|own| own.group != Group::Pattern && (setup.quick || own.group != Group::Small));
    all
}

/// Real devices take the place of any model, so they need only one.
fn profiles(setup: Setup) -> &'static [&'static str] {
    match setup.real_devices {
        true => &[TODAY],
        false => setup.sized(&["paper", TODAY, "nvme"], &["paper", TODAY]),
    }
}

/// The models for the sections that have only one pair.
const TODAY: &str = "sata";

fn summary(results: &Results) -> Summary {
    let profiles = profiles(results.setup);
    let columns = [
        &["program", "budget, MiB"],
        profiles,
        &["`--qos 70%`", "every default"],
    ];
    let mut table = Table::new(
        "Emulated, against the fair baseline: SSD writes saved / change in time. A star marks a replay.",
        &columns.concat(),
    );
    for subject in programs(results.setup, Method::usual(results.setup)) {
        let budget = results.values(
            &subject.pair(TODAY, &[]).baseline,
            Measurement::budget_mebibytes,
        );
        let alone = profiles.iter().map(|profile| subject.pair(profile, &[]));
        let pairs = alone.chain([limits::bounded(&subject), savings::with_defaults(&subject)]);
        let figures = pairs.map(|pair| {
            let both =
                (pair.saved(results).brief(Percent)).beside(&pair.slowdown(results).brief(Change));
            match (pair.rival.manager, both) {
                (Manager::Replay(_), Cell::Measured(text)) => Cell::Measured(text + r" \*"),
                (_, both) => both,
            }
        });
        table.row(
            [label(subject.name()), budget.brief(Count)]
                .into_iter()
                .chain(figures),
        );
    }
    [table].into()
}

impl Subject {
    fn pool(&self, policy: PolicyKind, profile: &str) -> PoolSetup {
        PoolSetup::fair(policy, self.memory).on(profile)
    }

    fn case(&self, pool: PoolSetup) -> Case {
        self.work.under(match self.method {
            Method::Live => Manager::Pool(pool),
            Method::Replayed => Manager::Replay(pool),
        })
    }

    fn by(&self, method: Method) -> Self {
        Self {
            method,
            ..self.clone()
        }
    }

    /// The baseline and `hybrid`, both with these options.
    fn pair(&self, profile: &str, options: &[&str]) -> Pair {
        let case = |policy| {
            let plain = self.pool(policy, profile);
            self.case(
                options
                    .iter()
                    .fold(plain, |pool, own| pool.with_option(own)),
            )
        };
        Pair {
            baseline: case(SsdOnly),
            rival: case(Hybrid),
        }
    }

    fn name(&self) -> String {
        match self.group {
            Group::Untuned => format!("{}, not tuned on", self.work),
            _ => self.work.to_string(),
        }
    }
}

struct Pair {
    baseline: Case,
    rival: Case,
}

impl Pair {
    fn cases(self) -> [Case; 2] {
        [self.baseline, self.rival]
    }

    fn saved(&self, results: &Results) -> Values {
        results.reduction(
            &self.rival,
            &self.baseline,
            Measurement::ssd_mebibytes_written,
        )
    }

    fn slowdown(&self, results: &Results) -> Values {
        results.slowdown(&self.rival, &self.baseline)
    }
}
