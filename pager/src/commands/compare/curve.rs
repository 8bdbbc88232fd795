//! Time against memory, as a figure of the page.

use hybridswap_protocol::text::{duration, size};

use super::comparison::{Run, policy_name};
use super::html::escape;

/// The geometry, in the units of its `viewBox`.
const WIDTH: f64 = 800.0;
const HEIGHT: f64 = 280.0;
/// Each axis reaches this far beyond its largest value.
const HEADROOM: f64 = 1.12;
const COLOURS: [&str; 6] = [
    "#2b86c5", "#e69f00", "#009e73", "#cc79a7", "#d55e00", "#56b4e9",
];

/// `runs` has each policy's runs together, from the least budget to the most.
pub fn render(runs: &[&Run], native: &Run) -> String {
    let reach = |value: fn(&Run) -> f64| {
        let values = runs.iter().chain([&native]).map(|run| value(run));
        HEADROOM * values.fold(f64::MIN_POSITIVE, f64::max)
    };
    let (bytes, seconds) = (
        reach(|run| run.stats.budget_bytes as f64),
        reach(|run| run.seconds),
    );
    let x = |run: &Run| run.stats.budget_bytes as f64 / bytes * WIDTH;
    let y = |run: &Run| HEIGHT * (1.0 - run.seconds / seconds);
    let mut shapes = format!(
        r#"<path class="axis" d="M0 0V{HEIGHT}H{WIDTH}"/><text x="-6" y="{HEIGHT}" text-anchor="end">0</text><path class="axis" stroke-dasharray="6 4" d="M0 {level:.1}H{WIDTH}"/><text x="6" y="{level:.1}" dy="-6">native {time}</text>"#,
        level = y(native),
        time = duration(native.seconds),
    );
    let name = |run: &Run| policy_name(&run.stats.policy, run.disk_allowance_thousandths);
    let policies = runs.chunk_by(|a, b| name(a) == name(b));
    for (index, (runs, colour)) in policies.zip(COLOURS.iter().cycle()).enumerate() {
        let point = |run: &&Run| format!("{:.1},{:.1} ", x(run), y(run));
        shapes += &format!(
            r#"<polyline stroke="{colour}" points="{points}"/><circle cx="{WIDTH}" cy="{row}" r="5" fill="{colour}"/><text x="{WIDTH}" y="{row}" dx="-10" dy="4" text-anchor="end">{policy}</text>"#,
            points = runs.iter().map(point).collect::<String>(),
            row = 18 * index,
            policy = escape(&name(runs[0])),
        );
        for run in runs {
            let (x, y) = (x(run), y(run));
            shapes += &format!(r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{colour}"/>"#);
            // The first policy's figures give both axes their scale.
            if index == 0 {
                shapes += &format!(
                    r#"<text x="{x:.1}" y="{y:.1}" dx="6" dy="-8">{}</text><text x="{x:.1}" y="{HEIGHT}" dy="18" text-anchor="middle">{}</text>"#,
                    duration(run.seconds),
                    size(run.stats.budget_bytes),
                );
            }
        }
    }
    format!(
        "<figure class=\"curve\"><figcaption>time against budget</figcaption>\
         <svg viewBox=\"-20 -12 {} {}\" role=\"img\" aria-label=\"time against budget\">\
         {shapes}</svg></figure>\n",
        WIDTH + 32.0,
        HEIGHT + 40.0,
    )
}
