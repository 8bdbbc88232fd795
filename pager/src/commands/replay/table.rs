//! The outcomes for the terminal.

use hybridswap_protocol::text::{duration, size};
use hybridswap_replay::Outcome;

use crate::commands::table::lay_out;

struct Column {
    /// In two lines, so that the table fits 80 columns.
    name: [&'static str; 2],
    cell: fn(&Outcome) -> String,
}

const SSD_SIZE: Column = Column {
    name: ["SSD", "size"],
    cell: |run| run.ssd_size_bytes.map_or("ample".to_owned(), size),
};

const COLUMNS: [Column; 8] = [
    Column {
        name: ["", "policy"],
        cell: |run| run.stats.policy.clone(),
    },
    Column {
        name: ["", "memory"],
        cell: |run| size(run.stats.budget_bytes),
    },
    Column {
        name: ["hit", "ratio"],
        cell: |run| format!("{:.2}%", run.hit_ratio * 100.0),
    },
    Column {
        name: ["major", "faults"],
        cell: |run| run.stats.counters.major_faults.to_string(),
    },
    Column {
        name: ["", "time"],
        cell: |run| duration(run.stats.elapsed_seconds),
    },
    Column {
        name: ["I/O", "time"],
        cell: |run| duration(run.io_seconds),
    },
    Column {
        name: ["SSD", "written"],
        cell: |run| size(run.stats.counters.ssd.bytes_written),
    },
    Column {
        name: ["disk", "written"],
        cell: |run| size(run.stats.counters.disk.bytes_written),
    },
];

pub fn render(outcomes: &[Outcome]) -> String {
    let Some(first) = outcomes.first() else {
        return String::new();
    };
    let profile = first.stats.profile.as_deref().unwrap_or_default();
    let mut text = format!("{} references, emulated {profile}", first.references);
    let mut columns: Vec<&Column> = COLUMNS.iter().collect();
    if ssd_sizes_differ(outcomes) {
        columns.insert(2, &SSD_SIZE);
    } else if let Some(bytes) = first.ssd_size_bytes {
        text += &format!(", SSD of {}", size(bytes));
    }
    text += "\n\n";

    let names = [0, 1].map(|line| {
        columns
            .iter()
            .map(|column| column.name[line].to_owned())
            .collect()
    });
    let row = |outcome| {
        columns
            .iter()
            .map(|column| (column.cell)(outcome))
            .collect()
    };
    text + &lay_out(names.into_iter().chain(outcomes.iter().map(row)))
}

pub fn ssd_sizes_differ(outcomes: &[Outcome]) -> bool {
    let mut pairs = outcomes.windows(2);
    pairs.any(|pair| pair[0].ssd_size_bytes != pair[1].ssd_size_bytes)
}
