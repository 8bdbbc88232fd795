//! A comparison for the terminal.

use super::comparison::Comparison;
use crate::commands::table::lay_out;

pub fn render(comparison: &Comparison) -> String {
    let mut rows = comparison.rows();
    // Each name takes two lines, so that the table fits 80 columns.
    let names = rows.remove(0);
    let halves = names
        .iter()
        .map(|name| name.split_once(' ').unwrap_or(("", name)));
    let (upper, lower) = halves
        .map(|(upper, lower)| (upper.to_owned(), lower.to_owned()))
        .unzip();
    rows.splice(..0, [upper, lower]);

    let (command, conditions) = (comparison.command_line(), comparison.conditions());
    format!("{command}\n{conditions}\n\n{}", lay_out(rows))
}

#[cfg(test)]
mod tests {
    use super::super::comparison::tests::run;
    use super::*;

    #[test]
    fn the_columns_line_up_within_80() {
        let mut busy = run("hybrid-paper", 123.4, 1000);
        busy.stats.counters.major_faults = 12_345_678;
        let text = render(&Comparison::new(
            &["sort".into()],
            vec![run("ssd-only", 1.0, 2000), busy],
        ));
        let widths: Vec<usize> = text.lines().skip(3).map(str::len).collect();
        assert_eq!(widths, [widths[0]; 4], "{text}");
        assert!(widths[0] <= 80, "{text}");
    }
}
