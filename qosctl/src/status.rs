//! `qosctl status`.

use std::io;

use hybridswap_protocol::stats::{DeviceState, DeviceStats, Stats};
use hybridswap_protocol::text::{self, duration, percent, printable, size};

use crate::Error;
use crate::columns::{Column, FIGURES};
use crate::select::Found;

pub fn json(stats: &Stats) -> Result<String, Error> {
    Ok(serde_json::to_string_pretty(stats).map_err(io::Error::from)? + "\n")
}

pub fn text(pools: &[Found]) -> String {
    let pages: Vec<_> = pools.iter().map(|found| page(&found.stats)).collect();
    pages.join("\n")
}

pub fn headline(stats: &Stats) -> String {
    let (name, age) = (printable(&stats.pool), duration(stats.elapsed_seconds));
    format!("pool {name}, up {age}, {}", text::setup(stats))
}

/// What the pool cannot do, and what would help.
pub fn warning(stats: &Stats) -> Option<&'static str> {
    let unmet = stats.processes.iter().any(|process| process.bound_unmet);
    let is_unfit = |device: &DeviceStats| device.state != DeviceState::Working;
    if !stats.devices.is_empty() && stats.devices.iter().all(is_unfit) {
        return Some("no device takes pages: make room, or add memory with qosctl memory SIZE");
    }
    unmet.then_some(if stats.ssd_write_limited {
        "a bound cannot be met, since the SSD write limit wins: see qosctl ssd-write-limit"
    } else {
        "a bound cannot be met: loosen it, or add memory with qosctl memory SIZE"
    })
}

fn page(stats: &Stats) -> String {
    let (resident, budget) = (size(stats.resident_bytes), size(stats.budget_bytes));
    let peak = size(stats.peak_resident_bytes);
    let cut = match stats.present_budget_bytes {
        present if (1..stats.budget_bytes / 10 * 9).contains(&present) => {
            format!(" (room for {} now)", size(present))
        }
        _ => String::new(),
    };
    let mut lines = vec![
        headline(stats),
        text::row(
            "memory",
            &format!("{resident} of {budget}{cut}, peak {peak}"),
        ),
        text::row(
            "stalled",
            &format!("{} of the time", percent(stats.stall_ratio)),
        ),
    ];
    let for_newcomers = |bound| format!("{} for programs that join", percent(bound));
    lines.extend(
        stats
            .bound
            .map(|bound| text::row("bound", &for_newcomers(bound))),
    );
    lines.extend(text::details(stats));
    let devices = stats.devices.iter();
    lines.extend(devices.map(|device| text::row("device", &text::device(device))));
    let cause = stats
        .failure
        .as_ref()
        .and_then(|failure| failure.lines().next());
    lines.extend(cause.map(|cause| text::row("failure", &printable(cause))));
    lines.push(String::new());
    if stats.processes.is_empty() {
        lines.push("no programs".to_owned());
    } else {
        lines.push(table_line(|column| column.title.to_owned(), "NAME"));
    }
    for process in &stats.processes {
        lines.push(table_line(
            |column| (column.cell)(process),
            &printable(&process.name),
        ));
    }
    lines.extend(warning(stats).map(str::to_owned));
    lines.join("\n") + "\n"
}

fn table_line(cell: impl Fn(&Column) -> String, name: &str) -> String {
    let padded = |column: &Column| format!("{:>1$}  ", cell(column), column.width.into());
    FIGURES.iter().map(padded).collect::<String>() + name
}
