//! Figures with their spread, as Markdown.

use std::{fs, path::PathBuf};

use anyhow::{Context, Result};

pub(crate) fn docs(file: &str) -> PathBuf {
    PathBuf::from(env!("CARGO_MANIFEST_DIR")).join("../docs").join(file)
}

/// Prints a section, and puts it between its two marks in the page.
pub(crate) fn publish(section: &str, text: &str) -> Result<()> {
    println!("{text}");
    let (path, start, end) =
        (docs("performance.md"), format!("<!-- benchmark: {section} -->\n"), "<!-- end -->");
    let page = fs::read_to_string(&path)?;
    let (before, rest) = page.split_once(&start).with_context(|| format!("the page has no {start}"))?;
    let (_, after) = rest.split_once(end).with_context(|| format!("the page has no {end}"))?;
    Ok(fs::write(path, format!("{before}{start}{text}{end}{after}"))?)
}

/// One figure from each run.
#[derive(Debug, Clone, Default)]
pub(crate) struct Spread(pub(crate) Vec<f64>);

impl Spread {
    pub(crate) fn of<T>(runs: &[T], figure: impl Fn(&T) -> f64) -> Self {
        Self(runs.iter().map(figure).collect())
    }

    pub(crate) fn median(&self) -> f64 {
        let mut sorted = self.0.clone();
        sorted.sort_by(f64::total_cmp);
        sorted.get(sorted.len() / 2).copied().unwrap_or(f64::NAN)
    }

    pub(crate) fn least(&self) -> f64 {
        self.0.iter().copied().fold(f64::NAN, f64::min)
    }

    pub(crate) fn most(&self) -> f64 {
        self.0.iter().copied().fold(f64::NAN, f64::max)
    }
}

impl std::fmt::Display for Spread {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        if self.0.is_empty() {
            return f.write_str("-");
        }
        write!(f, "{} ({}–{})", figure(self.median()), figure(self.least()), figure(self.most()))
    }
}

/// To three digits.
pub(crate) fn figure(value: f64) -> String {
    match value {
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => {
            let step = 10f64.powf(value.log10().floor() - 2.0);
            indicatif::HumanCount(((value / step).round() * step) as u64).to_string()
        }
    }
}

pub(crate) fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}

pub(crate) struct Table(String);

impl Table {
    pub(crate) fn new(headings: &[&str]) -> Self {
        Self(format!("| {} |\n|{}\n", headings.join(" | "), "---|".repeat(headings.len())))
    }

    pub(crate) fn row(&mut self, cells: &[&dyn std::fmt::Display]) {
        let line = format!("| {} |\n", cells.iter().map(ToString::to_string).collect::<Vec<_>>().join(" | "));
        eprint!("{line}");
        self.0 += &line;
    }
}

impl std::fmt::Display for Table {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&self.0)
    }
}
