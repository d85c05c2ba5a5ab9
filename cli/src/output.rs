//! Data goes to standard output, and all else to standard error.

use std::{
    fmt::Display,
    io::{ErrorKind, Write},
    process::ExitCode,
    time::Duration,
};

use anyhow::{Context, Result};
use comfy_table::{CellAlignment, ColumnConstraint, Table, presets::NOTHING};
use onceq_api::units::format_duration;
pub(crate) use onceq_common::text::counted;
use onceq_common::text::printable;
use serde::Serialize;

use crate::exit::Exit;

#[derive(Clone, Copy)]
pub(crate) struct Output {
    pub(crate) json: bool,
}

impl Output {
    /// Prints `value` as one line of JSON if that was asked for, and else the text, if there is any.
    pub(crate) fn print(self, value: &impl Serialize, text: impl FnOnce() -> String) -> Result<()> {
        let text = if self.json { serde_json::to_string(value)? } else { text() };
        if text.is_empty() {
            return Ok(());
        }
        match writeln!(std::io::stdout(), "{}", text.trim_end()) {
            Err(error) if error.kind() == ErrorKind::BrokenPipe => Err(Exit::ReaderLeft.into()),
            other => other.context("cannot write the output"),
        }
    }
}

/// One line for the person at the terminal. If even that is closed, there is nobody to tell.
pub(crate) fn note(line: impl Display) {
    drop(writeln!(std::io::stderr(), "{}", printable(&line.to_string())));
}

/// A body must not be able to drive the terminal. Line ends and tabs are harmless.
pub(crate) fn for_terminal(body: &[u8]) -> Vec<u8> {
    let shown = |c: char| {
        if c.is_control() && !"\n\t".contains(c) { c.escape_default().to_string() } else { c.into() }
    };
    String::from_utf8_lossy(body).chars().map(shown).collect::<String>().into()
}

/// Columns whose heading starts with a space are numbers, and stand to the right. A column with no text is left out.
pub(crate) fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> String {
    let mut table = Table::new();
    table.load_style(NOTHING);
    if headings.iter().any(|heading| !heading.is_empty()) {
        table.set_header(headings.map(str::trim));
    }
    let rows: Vec<_> = rows.into_iter().collect();
    table.add_rows(rows.iter().map(|row| row.each_ref().map(|cell| printable(cell))));
    for (column, heading) in table.column_iter_mut().zip(headings) {
        if !rows.is_empty() && rows.iter().all(|row| row[column.index].is_empty()) {
            column.set_constraint(ColumnConstraint::Hidden);
        }
        column.set_padding((0, 2));
        if heading.starts_with(' ') {
            column.set_cell_alignment(CellAlignment::Right);
        }
    }
    table.trim_fmt()
}

/// Names and values, one pair to a line.
pub(crate) fn fields<'a>(fields: impl IntoIterator<Item = (&'a str, String)>) -> String {
    table(["", ""], fields.into_iter().map(|(name, value)| [name.into(), value]))
}

/// A key to sort by, which puts `shop-11` before `shop-100`.
pub(crate) fn natural_order(name: &str) -> String {
    let parts = name.as_bytes().chunk_by(|one, next| one.is_ascii_digit() == next.is_ascii_digit());
    let padded = |part: &[u8]| {
        let width = if part.iter().all(u8::is_ascii_digit) { 20 } else { 0 };
        format!("{:0>width$}", String::from_utf8_lossy(part))
    };
    parts.map(padded).collect()
}

pub(crate) fn or_dash(text: Option<impl ToString>) -> String {
    text.map_or_else(|| "-".into(), |text| text.to_string())
}

/// A table, or else nothing but a note.
pub(crate) fn or_note(table: Option<String>, otherwise: impl Display) -> String {
    table.unwrap_or_else(|| {
        note(otherwise);
        String::new()
    })
}

pub(crate) fn size(bytes: u64) -> String {
    bytesize::ByteSize(bytes).display().iec().to_string()
}

/// To the two largest units.
pub(crate) fn age(seconds: f64) -> String {
    let seconds = seconds as u64;
    let step = [(86_400, 3600), (3600, 60)]
        .into_iter()
        .find(|(from, _)| seconds >= *from)
        .map_or(1, |(_, step)| step);
    format_duration(Duration::from_secs(seconds - seconds % step))
}

/// Says why a command has failed, and gives its exit status.
pub(crate) fn report(result: Result<()>) -> ExitCode {
    let Err(error) = result else { return ExitCode::SUCCESS };
    let (status, label) = match error.downcast_ref() {
        Some(Exit::ReaderLeft) => return ExitCode::SUCCESS,
        Some(Exit::WaitedInVain(_)) => (3, ""),
        Some(Exit::Usage(_)) => (2, "error: "),
        None => (1, "error: "),
    };
    format!("{label}{error:#}").lines().for_each(note);
    if let Some(onceq_client::Error::Unreachable { .. }) = error.downcast_ref() {
        note("Start one with `onceq serve`, or say where it is with --url or ONCEQ_URL.");
    }
    status.into()
}
