//! What HybridSwap costs where it has nothing to offer.

use super::BUDGET_MEBIBYTES;
use super::race::Race;
use crate::case::{Case, Limit, Manager, Memory, PoolSetup, Swapper, Variant, Work};
use crate::report::Target::AtMost;
use crate::report::Unit::{Change, Count, Decimal};
use crate::report::{Findings, Table, label};
use crate::results::Results;

/// A baseline, and a case that should take little longer.
type Pair = [Case; 2];

/// The limit has room for the program's files too.
pub fn native_and_roomy(race: &Race) -> Pair {
    let limit = Limit::PercentOfPeak(300, race.work.clone());
    [
        race.work.under(Manager::NativeAgain),
        race.work
            .within(&limit, Swapper::Hybridswap(Variant::default())),
    ]
}

pub fn uncompressed_and_default(race: &Race) -> Pair {
    let mut uncompressed = race.paged.clone();
    if let Manager::Limited(_, swapper) = &mut uncompressed.manager {
        *swapper = Swapper::Hybridswap("--compress 0".into());
    }
    [uncompressed, race.paged.clone()]
}

pub fn fit_table(results: &Results, races: &[Race]) -> Table {
    let table = Table::new(
        "Seconds in a limit of three times the program's peak.",
        &["program", "native", "HybridSwap", "time lost", "target"],
    );
    with_losses(table, results, races.iter().map(native_and_roomy), 3.0)
}

pub fn compression_table(results: &Results, races: &[Race]) -> Table {
    let table = Table::new(
        "Seconds at half the program's peak, without compression and with no flags.",
        &[
            "program",
            "`--compress 0`",
            "default",
            "time lost",
            "target",
        ],
    );
    with_losses(
        table,
        results,
        races.iter().map(uncompressed_and_default),
        10.0,
    )
}

fn with_losses(
    mut table: Table,
    results: &Results,
    pairs: impl Iterator<Item = Pair>,
    most_percent: f64,
) -> Table {
    for [baseline, case] in pairs.filter(|[baseline, _]| results.has_tried(baseline)) {
        let lost = results.slowdown(&case, &baseline);
        table.row([
            label(&case.work),
            results.time_cell(&baseline),
            results.time_cell(&case),
            lost.cell(Change),
            results.verdict(&case, &lost, AtMost(most_percent), Change),
        ]);
    }
    table
}

pub fn start_cases() -> [Case; 2] {
    let pool = PoolSetup::unemulated(Memory::Mebibytes(BUDGET_MEBIBYTES));
    [Work::True.under(Manager::Native), Work::True.in_pool(pool)]
}

pub fn start_findings(results: &Results) -> Findings {
    let [native, paged] = start_cases().map(|case| results.values(&case, |run| 1e3 * run.seconds));
    let mut table = Table::new(
        "Milliseconds from start to exit.",
        &["`true`", "`hybridswap run -- true`", "target"],
    );
    table.row([
        native.cell(Decimal),
        paged.cell(Decimal),
        paged.verdict(AtMost(30.0), Count),
    ]);
    Findings::new([table], [])
}
