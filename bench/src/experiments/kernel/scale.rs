//! Whether a touch and the bookkeeping stay cheap with ten times the data.

use super::{BUDGET_MEBIBYTES, DATA_MEBIBYTES};
use crate::case::{Case, Memory, PoolSetup, Work};
use crate::measurement::MEBIBYTE;
use crate::report::Target::AtMost;
use crate::report::Unit::{Change, Count, Decimal};
use crate::report::{Findings, Table, label};
use crate::results::{Results, Setup};

const SCALE_ORDERS: [&str; 2] = ["sequential", "shuffle"];
const SCALES: [u64; 2] = [1, 10];
const SCALE_PASSES: u64 = 2;

fn scaled(order: &str, times: u64) -> Case {
    let arguments = format!(
        "--size {}M --order {order} --passes {SCALE_PASSES}",
        times * DATA_MEBIBYTES
    );
    let pool = PoolSetup::unemulated(Memory::Mebibytes(times * BUDGET_MEBIBYTES));
    Work::pattern(&format!("{order}-x{times}"), arguments).in_pool(pool)
}

pub fn cases(_: Setup) -> Vec<Case> {
    let sizes = |order| SCALES.map(|times| scaled(order, times));
    SCALE_ORDERS.into_iter().flat_map(sizes).collect()
}

pub fn findings(results: &Results) -> Findings {
    let mut table = Table::new(
        "Bookkeeping is the pager's own figure. Its bound is 17 MiB and 48 bytes a page.",
        &[
            "order",
            "data, MiB",
            "us a touch",
            "growth",
            "target",
            "bookkeeping, MiB",
            "target",
            "cgroup's peak over the budget, MiB",
        ],
    );
    let pages = |times: u64| (times * DATA_MEBIBYTES * 256) as f64;
    for order in SCALE_ORDERS {
        let touch = |times: u64| {
            let touches = pages(times) * (SCALE_PASSES + 1) as f64;
            results.values(&scaled(order, times), |run| 1e6 * run.seconds / touches)
        };
        for times in SCALES {
            let case = scaled(order, times);
            let growth = touch(times)
                .over(&touch(1))
                .map(|ratio| 100.0 * (ratio - 1.0));
            let bookkeeping =
                results.values(&case, |run| run.pool.bookkeeping_bytes as f64 / MEBIBYTE);
            table.row([
                label(order),
                label(times * DATA_MEBIBYTES),
                touch(times).cell(Decimal),
                if times > 1 {
                    growth.cell(Change)
                } else {
                    label("")
                },
                if times > 1 {
                    growth.verdict(AtMost(20.0), Change)
                } else {
                    label("")
                },
                bookkeeping.cell(Count),
                bookkeeping.verdict(AtMost(17.0 + 48.0 * pages(times) / MEBIBYTE), Count),
                results
                    .values(&case, |run| run.peak_mebibytes() - run.budget_mebibytes())
                    .cell(Count),
            ]);
        }
    }
    Findings::new([table], [])
}
