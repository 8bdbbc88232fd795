//! The statistics in Prometheus's text format.

use hybridswap_core::stats::{Latency, ProcessStats, Stats};
use hybridswap_protocol::text::printable;
use serde_json::{Value, json};

/// A metric's name, the JSON key that gives its value, and its help. A name that ends in `_total`
/// is a counter's, and any other a gauge's.
type Metric = (&'static str, &'static str, &'static str);

#[rustfmt::skip]
const POOL: &[Metric] = &[
    ("budget_bytes", "budget_bytes", "The most that the pool may keep in RAM."),
    ("present_budget_bytes", "present_budget_bytes", "What its cgroup and machine leave of that."),
    ("oom_kills_total", "oom_kills", "Processes in its cgroup that the kernel killed for memory."),
    ("resident_bytes", "resident_bytes", "What the pool keeps in RAM."),
    ("peak_resident_bytes", "peak_resident_bytes", "The most that the pool has kept in RAM."),
    ("needed_bytes", "needed_bytes", "The most that its programs have had in RAM and in swap."),
    ("peak_swap_bytes", "peak_swap_bytes", "The most of that which was only on the devices."),
    ("bookkeeping_bytes", "bookkeeping_bytes", "The pager's own peak memory beyond the budget."),
    ("uptime_seconds", "elapsed_seconds", "Time since the pool started."),
    ("pager_cpu_seconds_total", "pager_cpu_seconds", "Processor time that the pager has used."),
    ("stall_ratio", "stall_ratio", "Share of the time in which some program waited for the pager."),
    ("stall_bound_ratio", "bound", "The stall bound that programs get when they join."),
    ("major_faults_total", "major_faults", "Faults that waited for a device."),
    ("minor_faults_total", "minor_faults", "Faults served from memory."),
    ("evicted_bytes_total", "evicted_bytes", "Bytes that left memory, written or not."),
    ("zero_bytes_total", "zero_bytes", "Evicted bytes that were zeros, and so not written."),
    ("unchanged_bytes_total", "unchanged_bytes", "Evicted bytes that a device still held."),
    ("compressed_bytes_total", "compressed_bytes", "Evicted bytes that were compressed."),
    ("packed_written_bytes_total", "packed_bytes_written", "What was written of those, packed."),
    ("ssd_write_limit_bytes_per_second", "ssd_write_limit", "The bound on writes to the SSD."),
    ("ssd_write_limited", "ssd_write_limited", "1 if that bound is holding pages back."),
    ("prefetched_bytes_total", "prefetched_bytes", "Bytes read before a fault asked for them."),
];

#[rustfmt::skip]
const TIER: &[Metric] = &[
    ("written_bytes_total", "bytes_written", "Bytes written to a tier."),
    ("read_bytes_total", "bytes_read", "Bytes read from a tier."),
    ("writes_total", "writes", "Write requests to a tier."),
    ("reads_total", "reads", "Read requests to a tier."),
];

#[rustfmt::skip]
const UNPAGED: &[Metric] = &[
    ("unpaged_locked_bytes", "locked_bytes", "Peak memory locked with mlock."),
    ("unpaged_pinned_bytes", "pinned_bytes", "Peak memory pinned, or held by a stopped program."),
    ("unpaged_shared_bytes", "shared_bytes", "Peak memory in shared mappings."),
    ("unpaged_stack_and_file_bytes", "stack_and_file_bytes", "Peak stacks and written file pages."),
];

#[rustfmt::skip]
const PROCESS: &[Metric] = &[
    ("process_stall_ratio", "stall_ratio", "Share of its time in which a process waited."),
    ("process_recent_stall_ratio", "recent_stall_ratio", "The same over about the last second."),
    ("process_stall_bound_ratio", "bound", "A process's stall bound."),
    ("process_bound_unmet", "bound_unmet", "1 if the pool cannot meet a process's bound."),
    ("process_resident_bytes", "resident_bytes", "A process's pages in RAM."),
    ("process_ssd_bytes", "on_ssd_bytes", "A process's pages on the SSD."),
    ("process_disk_bytes", "on_disk_bytes", "A process's pages on the disk."),
    ("process_major_faults_total", "major_faults", "A process's faults that waited for a device."),
    ("process_minor_faults_total", "minor_faults", "A process's faults served from memory."),
];

pub fn render(stats: &Stats) -> String {
    let mut page = Page {
        pool: label("pool", &stats.pool),
        text: String::new(),
    };
    let values = json!(stats);
    let unlabelled = |value| [(String::new(), value)];
    let tiers = ["ssd", "disk"].map(|tier| (format!(",{}", label("tier", tier)), &values[tier]));
    let processes: Vec<_> = (stats.processes.iter().enumerate())
        .map(|(index, process)| (process_labels(process), &values["processes"][index]))
        .collect();

    page.header(
        "info",
        "gauge",
        "The pool's policy, and its device model if emulated.",
    );
    let emulated = label("emulated", stats.profile.as_deref().unwrap_or_default());
    page.sample(
        "info",
        &format!(",{},{emulated}", label("policy", &stats.policy)),
        1.0,
    );
    page.header("processes", "gauge", "Processes in the pool.");
    page.sample("processes", "", processes.len() as f64);
    page.families(POOL, &unlabelled(&values));
    page.families(TIER, &tiers);
    page.families(UNPAGED, &unlabelled(&values["unpaged"]));
    page.histogram(&stats.fault_latency);
    page.families(PROCESS, &processes);
    page.text
}

struct Page {
    /// The label that every sample has.
    pool: String,
    text: String,
}

impl Page {
    /// Each of the `objects` comes with its labels, and gives one sample of each metric.
    fn families(&mut self, metrics: &[Metric], objects: &[(String, &Value)]) {
        for &(name, key, help) in metrics {
            let kind = if name.ends_with("_total") {
                "counter"
            } else {
                "gauge"
            };
            self.header(name, kind, help);
            for (labels, object) in objects {
                let value = &object[key];
                if let Some(number) = value.as_f64().or(value.as_bool().map(f64::from)) {
                    self.sample(name, labels, number);
                }
            }
        }
    }

    fn histogram(&mut self, latency: &Latency) {
        let name = "fault_latency_seconds";
        self.header(
            name,
            "histogram",
            "Time from learning of a fault to waking its thread.",
        );
        let finite = latency
            .buckets
            .iter()
            .filter(|(bound, _)| bound.is_finite());
        let buckets = finite.map(|&(bound, count)| (bound.to_string(), count));
        for (bound, count) in buckets.chain([("+Inf".to_owned(), latency.count)]) {
            let labels = format!(",{}", label("le", &bound));
            self.sample(&format!("{name}_bucket"), &labels, count as f64);
        }
        self.sample(&format!("{name}_sum"), "", latency.sum_seconds);
        self.sample(&format!("{name}_count"), "", latency.count as f64);
    }

    fn header(&mut self, name: &str, kind: &str, help: &str) {
        self.text += &format!("# HELP hybridswap_{name} {help}\n# TYPE hybridswap_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &str, value: f64) {
        self.text += &format!("hybridswap_{name}{{{}{labels}}} {value}\n", self.pool);
    }
}

fn process_labels(process: &ProcessStats) -> String {
    let (pid, uid, name) = (process.pid, process.uid, label("name", &process.name));
    format!(r#",pid="{pid}",uid="{uid}",{name}"#)
}

fn label(name: &str, value: &str) -> String {
    let escaped = printable(value).replace('\\', r"\\").replace('"', r#"\""#);
    format!(r#"{name}="{escaped}""#)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_metric_names_a_statistic() {
        let (stats, process) = (json!(Stats::default()), json!(ProcessStats::default()));
        let tables = [
            (POOL, &stats),
            (TIER, &stats["ssd"]),
            (UNPAGED, &stats["unpaged"]),
            (PROCESS, &process),
        ];
        for (metrics, object) in tables {
            for (name, key, _) in metrics {
                assert!(object.get(key).is_some(), "{name}");
            }
        }
    }

    #[test]
    fn a_name_cannot_forge_a_sample() {
        let mut stats = Stats::default();
        stats.processes.push(ProcessStats {
            name: "\\\"} 1\nx 2".to_owned(),
            ..ProcessStats::default()
        });
        let expected = r#"{pool="",pid="0",uid="0",name="\\\"} 1\\nx 2"} 0"#;
        assert!(render(&stats).contains(expected), "{}", render(&stats));
    }
}
