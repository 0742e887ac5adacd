//! Samples, printed as Markdown tables of medians, spreads and ratios.

pub const MIB: f64 = (1 << 20) as f64;

/// Samples by row and by contender, both in order of first appearance.
#[derive(Default)]
pub struct Figures(Vec<(String, String, Vec<f64>)>);

pub fn median(samples: &[f64]) -> f64 {
    let mut sorted = samples.to_vec();
    sorted.sort_by(f64::total_cmp);
    (sorted[(sorted.len() - 1) / 2] + sorted[sorted.len() / 2]) / 2.0
}

fn show(value: f64) -> String {
    format!("{value:.*}", if value >= 100.0 { 0 } else { 2 })
}

fn distinct<'a>(names: impl Iterator<Item = &'a String>) -> Vec<&'a str> {
    let mut seen = Vec::new();
    for name in names {
        if !seen.contains(&name.as_str()) {
            seen.push(name);
        }
    }
    seen
}

impl Figures {
    pub fn add(&mut self, row: &str, contender: &str, sample: f64) {
        match self
            .0
            .iter_mut()
            .find(|(r, c, _)| r == row && c == contender)
        {
            Some((_, _, samples)) => samples.push(sample),
            None => self.0.push((row.into(), contender.into(), vec![sample])),
        }
    }

    pub fn median(&self, row: &str, contender: &str) -> Option<f64> {
        self.samples(row, contender).map(median)
    }

    fn samples(&self, row: &str, contender: &str) -> Option<&[f64]> {
        self.0
            .iter()
            .find(|(r, c, _)| r == row && c == contender)
            .map(|(_, _, samples)| &samples[..])
    }

    /// Each cell is `median (least to most)`. Each pair of contenders adds a column of ratios.
    pub fn print(&self, ratios: &[(&str, &str)]) {
        let contenders = distinct(self.0.iter().map(|(_, contender, _)| contender));
        let ratio_names = ratios.iter().map(|(a, b)| format!("{a} / {b}"));
        let headings: Vec<String> = contenders
            .iter()
            .map(|name| name.to_string())
            .chain(ratio_names)
            .collect();
        println!(
            "| | {} |\n|---|{}",
            headings.join(" | "),
            "---|".repeat(headings.len())
        );
        for row in distinct(self.0.iter().map(|(row, _, _)| row)) {
            let cell = |contender: &&str| match self.samples(row, contender)? {
                [only] => Some(show(*only)),
                samples => {
                    let [least, most] =
                        [f64::min, f64::max].map(|pick| samples.iter().copied().reduce(pick));
                    Some(format!(
                        "{} ({} to {})",
                        show(median(samples)),
                        show(least?),
                        show(most?)
                    ))
                }
            };
            let ratio = |(a, b): &(&str, &str)| {
                Some(format!(
                    "{:.2}",
                    self.median(row, a)? / self.median(row, b)?
                ))
            };
            let cells = contenders.iter().map(cell).chain(ratios.iter().map(ratio));
            println!(
                "| {row} | {} |",
                cells
                    .map(Option::unwrap_or_default)
                    .collect::<Vec<_>>()
                    .join(" | ")
            );
        }
        println!();
    }
}
