//! A comparison as one page that needs no other file and runs no script.

use super::comparison::{Comparison, FIGURES, Figure, Run};
use super::{curve, wear};

/// A plot's geometry, in the units of its `viewBox`.
const PLOT_WIDTH: usize = 400;
const ROW_HEIGHT: usize = 26;
const NAME_WIDTH: f64 = 96.0;
const NAME_CHARACTERS: usize = 12;
const CHARACTER_WIDTH: usize = 7;
const LONGEST_BAR: f64 = 225.0;

pub fn render(comparison: &Comparison) -> String {
    let command = escape(&comparison.command_line());
    let conditions = escape(&comparison.conditions());
    let warning = |text: &String| format!("<p class=\"warning\">Warning: {}</p>\n", escape(text));
    let warnings: String = comparison.warnings.iter().map(warning).collect();
    let runs = comparison.typical_runs();
    let name = |run: &Run| comparison.name(run);
    let plots: String = FIGURES
        .iter()
        .map(|figure| plot(figure, &runs, name))
        .collect();
    let (heading, curve) = match comparison.native() {
        Some(native) => ("Budgets compared", curve::render(&runs, native)),
        None => ("Swap policies compared", wear::render(&runs, name)),
    };
    format!(
        r#"<!DOCTYPE html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>HybridSwap: {command}</title>
<style>
{style}</style>
</head>
<body>
<h1>{heading}</h1>
<pre>{command}</pre>
<p>{conditions}</p>
{warnings}<div class="scrolls"><table>
{table}</table></div>
{curve}<div class="plots">
{plots}</div>
</body>
</html>
"#,
        style = include_str!("page.css"),
        table = table(comparison),
    )
}

pub fn escape(text: &str) -> String {
    let entities = [
        ('&', "&amp;"),
        ('<', "&lt;"),
        ('>', "&gt;"),
        ('"', "&quot;"),
        ('\'', "&#39;"),
    ];
    entities
        .iter()
        .fold(text.to_owned(), |text, (character, entity)| {
            text.replace(*character, entity)
        })
}

fn table(comparison: &Comparison) -> String {
    let mut html = String::new();
    for (index, row) in comparison.rows().iter().enumerate() {
        html += "<tr>";
        for (column, cell) in row.iter().enumerate() {
            let tag = if index == 0 || column == 0 {
                "th"
            } else {
                "td"
            };
            html += &format!("<{tag}>{}</{tag}>", escape(cell));
        }
        html += "</tr>\n";
    }
    html
}

fn plot(figure: &Figure, runs: &[&Run], name: impl Fn(&Run) -> String) -> String {
    let longest_name = runs.iter().map(|run| name(run).len()).max().unwrap_or(0);
    let overhang = longest_name.saturating_sub(NAME_CHARACTERS) * CHARACTER_WIDTH;
    let largest = runs
        .iter()
        .map(|run| (figure.value)(run))
        .fold(f64::MIN_POSITIVE, f64::max);
    let mut bars = String::new();
    for (row, run) in runs.iter().enumerate() {
        let value = (figure.value)(run);
        let length = value / largest * LONGEST_BAR;
        bars += &format!(
            r#"<g transform="translate({NAME_WIDTH} {top})"><text x="-6" y="15" text-anchor="end">{policy}</text><rect width="{length:.1}" height="20"/><text x="{after:.1}" y="15">{words}</text></g>"#,
            top = row * ROW_HEIGHT,
            policy = escape(&name(run)),
            after = length + 6.0,
            words = (figure.words)(value),
        );
    }
    let width = PLOT_WIDTH + overhang;
    let (name, height) = (figure.name, runs.len() * ROW_HEIGHT);
    format!(
        "<figure><figcaption>{name}</figcaption>\
         <svg viewBox=\"-{overhang} 0 {width} {height}\" role=\"img\" aria-label=\"{name} of each run\">\
         {bars}</svg></figure>\n"
    )
}

#[cfg(test)]
mod tests {
    use super::super::comparison::tests::run;
    use super::*;

    #[test]
    fn a_hostile_command_stays_text() {
        let command = [r#"</title></pre><script>alert("&")</script>{plots}"#.into()];
        let page = render(&Comparison::new(&command, vec![run("hybrid", 1.0, 0)]));
        assert!(!page.contains("<script"), "{page}");
        let as_text = "&lt;script&gt;alert(&quot;&amp;&quot;)&lt;/script&gt;{plots}";
        assert_eq!(page.matches(as_text).count(), 2, "{page}");
    }

    #[test]
    fn bars_are_in_proportion_and_zeros_have_none() {
        let runs = [&run("ssd-only", 3.0, 0), &run("hybrid", 1.0, 0)];
        let [time, stalled, ..] = FIGURES.map(|figure| plot(&figure, &runs, |_| String::new()));
        assert!(
            time.contains(r#"width="225.0""#) && time.contains(r#"width="75.0""#),
            "{time}"
        );
        assert_eq!(stalled.matches(r#"width="0.0""#).count(), 2, "{stalled}");
    }
}
