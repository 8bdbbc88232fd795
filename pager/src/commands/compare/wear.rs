//! What the disk is worth: the baselines that it is measured against, and a figure of SSD writes
//! against time as its allowance widens.

use hybridswap_core::policy::{PolicyKind, PrefetchKind};
use hybridswap_protocol::text::{amount, duration};

use super::comparison::Run;
use super::html::escape;
use crate::pool::TuningOptions;

/// In thousandths. A page shows these beside the default one, unless it was told what to compare.
pub const ALLOWANCES: [u32; 3] = [100, 300, 1000];
const BASELINES: [PolicyKind; 3] = [PolicyKind::SsdOnly, PolicyKind::Raid, PolicyKind::DiskOnly];

/// The geometry, in the units of its `viewBox`.
const WIDTH: f64 = 640.0;
const HEIGHT: f64 = 280.0;
const LINE_HEIGHT: f64 = 15.0;

/// A baseline reads ahead as `hybrid` does, so that the two differ in their placement alone.
pub fn tuning_of(
    policy: PolicyKind,
    allowance: Option<u32>,
    given: TuningOptions,
) -> TuningOptions {
    let mut tuning = given;
    let fair = BASELINES.contains(&policy).then_some(PrefetchKind::Streams);
    tuning.prefetch = given.prefetch.or(fair);
    tuning.disk_allowance = allowance.or(given.disk_allowance);
    tuning
}

/// There is no figure unless `hybrid` ran beside a baseline.
pub fn render(runs: &[&Run], name: impl Fn(&Run) -> String) -> String {
    let under = |policy: PolicyKind| {
        let own = runs
            .iter()
            .filter(move |run| run.stats.policy == policy.name());
        own.copied()
    };
    let mut line: Vec<_> = under(PolicyKind::Hybrid).collect();
    let baselines: Vec<_> = BASELINES.into_iter().flat_map(under).collect();
    if line.is_empty() || baselines.is_empty() {
        return String::new();
    }
    line.sort_by(|a, b| a.seconds.total_cmp(&b.seconds));
    let mut all = [&baselines[..], &line].concat();
    let written = |run: &Run| run.stats.counters.ssd.bytes_written as f64;
    all.sort_by(|a, b| written(b).total_cmp(&written(a)));
    let most = written(all[0]);
    let longest = all.iter().map(|run| run.seconds).fold(1e-9, f64::max);
    let at = |run: &Run| {
        let height = written(run) / most.max(1.0);
        (WIDTH * run.seconds / longest, HEIGHT * (1.0 - height))
    };
    let corners = line.iter().map(|run| at(run));
    let corners: String = corners.map(|(x, y)| format!("{x:.1},{y:.1} ")).collect();
    let (mut marks, mut free_from) = (String::new(), 0.0_f64);
    for run in all {
        let is_hybrid = run.stats.policy == PolicyKind::Hybrid.name();
        let colour = if is_hybrid { "#2b86c5" } else { "#e69f00" };
        // Runs often lie close together, so each label gets a line of its own.
        let ((x, y), words) = (at(run), escape(&name(run)));
        let row = y.max(free_from);
        free_from = row + LINE_HEIGHT;
        marks += &format!(
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{colour}"/><text x="{x:.1}" y="{row:.1}" dx="10" dy="4">{words}</text>"#
        );
    }
    format!(
        r##"<figure class="curve"><figcaption>SSD writes against time</figcaption><svg viewBox="-80 -12 860 {bottom}" role="img" aria-label="SSD writes against time"><path class="axis" d="M0 0V{HEIGHT}H{WIDTH}"/><text x="-6" y="4" text-anchor="end">{most}</text><text x="-6" y="{HEIGHT}" text-anchor="end">0</text><text x="{WIDTH}" y="{HEIGHT}" dy="20" text-anchor="end">{longest}</text><polyline stroke="#2b86c5" points="{corners}"/>{marks}</svg></figure>
"##,
        bottom = free_from.max(HEIGHT) + 40.0,
        most = amount(most),
        longest = duration(longest),
    )
}

#[cfg(test)]
mod tests {
    use super::super::comparison::tests::run;
    use super::*;

    #[test]
    fn the_line_joins_the_hybrid_runs_in_order_of_time() {
        let runs = [
            run("ssd-only", 1.0, 400),
            run("hybrid", 4.0, 100),
            run("hybrid", 2.0, 200),
        ];
        let figure = |runs: &[Run]| render(&runs.iter().collect::<Vec<_>>(), |_| String::new());
        assert!(
            figure(&runs).contains(r#"points="320.0,140.0 640.0,210.0 ""#),
            "{}",
            figure(&runs)
        );
        assert_eq!(figure(&runs[1..]), "");
    }

    #[test]
    fn a_baseline_reads_ahead_as_hybrid_does_unless_the_user_chose() {
        let mut given = TuningOptions::default();
        let prefetch = |policy, given| tuning_of(policy, None, given).prefetch;
        assert_eq!(
            prefetch(PolicyKind::SsdOnly, given),
            Some(PrefetchKind::Streams)
        );
        assert_eq!(prefetch(PolicyKind::HybridPaper, given), None);
        given.prefetch = Some(PrefetchKind::Leap);
        assert_eq!(prefetch(PolicyKind::SsdOnly, given), given.prefetch);
    }
}
