//! The side-by-side figures as bars, in SVG. Each row has a scale of its own.

use std::fmt::{Result, Write};

use crate::report::{Spread, figure};

const COLOURS: [&str; 6] = ["#0b6bcb", "#9cc3ee", "#7d8590", "#7d8590", "#7d8590", "#d9a066"];
const WIDTH: usize = 760;
const LEFT: f64 = 150.0;
const LONGEST: f64 = 480.0;
const LINE: usize = 18;

pub(crate) struct Group {
    pub(crate) title: String,
    pub(crate) bars: Vec<(&'static str, Spread)>,
}

pub(crate) fn draw(groups: &[Group], svg: &mut String) -> Result {
    let height = groups
        .iter()
        .map(|group| (group.bars.iter().filter(|(_, spread)| !spread.0.is_empty()).count() + 2) * LINE)
        .sum::<usize>()
        + LINE;
    write!(svg, r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" "#)?;
    writeln!(svg, r##"font-family="sans-serif" font-size="12" fill="#1f2328">"##)?;
    writeln!(svg, r#"<rect width="100%" height="100%" fill="white"/>"#)?;
    let mut y = 0;
    for Group { title, bars } in groups {
        y += 2 * LINE;
        writeln!(svg, r#"<text x="16" y="{}" font-weight="bold">{title}</text>"#, y - 8)?;
        let scale = LONGEST / bars.iter().map(|(_, spread)| spread.most()).fold(0.0, f64::max);
        for ((name, spread), colour) in
            bars.iter().zip(COLOURS).filter(|((_, spread), _)| !spread.0.is_empty())
        {
            let [least, most] = [spread.least(), spread.most()].map(|value| LEFT + value * scale);
            let (length, middle, base) = (spread.median() * scale, y + 7, y + 11);
            writeln!(svg, r#"<text x="{}" y="{base}" text-anchor="end">{name}</text>"#, LEFT - 8.0)?;
            writeln!(svg, r#"<rect x="{LEFT}" y="{y}" width="{length:.1}" height="14" fill="{colour}"/>"#)?;
            writeln!(svg, r##"<path d="M{least:.1} {middle}H{most:.1}" stroke="#1f2328"/>"##)?;
            writeln!(svg, r#"<text x="{:.1}" y="{base}">{}</text>"#, most + 6.0, figure(spread.median()))?;
            y += LINE;
        }
    }
    writeln!(svg, "</svg>")
}
