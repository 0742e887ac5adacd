//! All that the command prints, apart from logs.
//!
//! Names and messages come from clients and other nodes, so whatever is printed here has its
//! control characters spelled out.

use std::{
    fmt::{self, Write as _},
    io::{self, Write as _},
};

use anyhow::Context;
pub use weft_proto::name::safe;
use weft_proto::name::steers;

/// Prints one line, made [`safe`], to standard output. Pass its error up with `?`.
macro_rules! outln {
    () => { $crate::terminal::line("") };
    ($($argument:tt)+) => { $crate::terminal::line(format_args!($($argument)+)) };
}

/// The reader of standard output has gone, as after `| head`. The command ends without a message.
#[derive(Debug)]
pub struct ClosedPipe;

impl fmt::Display for ClosedPipe {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("standard output is closed")
    }
}

impl std::error::Error for ClosedPipe {}

pub fn line(text: impl fmt::Display) -> anyhow::Result<()> {
    write((safe(text) + "\n").as_bytes())
}

/// Prints a value as JSON. Characters that could steer a terminal become `\u` escapes.
pub fn json(value: &impl serde::Serialize) -> anyhow::Result<()> {
    let mut text = String::new();
    for c in serde_json::to_string_pretty(value)?.chars() {
        // Inside strings, serde has already escaped the ASCII controls.
        if c != '\n' && steers(c) {
            write!(text, "\\u{:04x}", u32::from(c))?;
        } else {
            text.push(c);
        }
    }
    write((text + "\n").as_bytes())
}

/// Prints aligned columns. A heading that starts with `>` aligns its column to the right.
pub fn table<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> anyhow::Result<()> {
    layout(headings, rows).into_iter().try_for_each(line)
}

fn layout<const N: usize>(
    headings: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Vec<String> {
    let mut cells = vec![headings.map(|heading| heading.trim_start_matches('>').to_owned())];
    cells.extend(rows.into_iter().map(|row| row.map(safe)));
    let widths: [usize; N] = std::array::from_fn(|column| {
        let lengths = cells.iter().map(|row| row[column].chars().count());
        lengths.max().unwrap_or(0)
    });
    let pad = |column: usize, cell: &str| match widths[column] {
        width if headings[column].starts_with('>') => format!("{cell:>width$}  "),
        width => format!("{cell:<width$}  "),
    };
    let join = |row: &[String; N]| (0..N).map(|i| pad(i, &row[i])).collect::<String>();
    cells
        .iter()
        .map(|row| join(row).trim_end().to_owned())
        .collect()
}

/// Writes bytes to standard output as they are.
pub fn write(bytes: &[u8]) -> anyhow::Result<()> {
    let mut stdout = io::stdout().lock();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Err(ClosedPipe.into()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints an error and its causes as one line on standard error.
pub fn report(error: &anyhow::Error) {
    aside(format_args!("weft: {}", causes(error)));
}

/// Prints a line on standard error, for when standard output carries data.
pub fn aside(text: impl fmt::Display) {
    // With standard error gone too, there is nobody left to tell.
    let _ = writeln!(io::stderr(), "{}", safe(text));
}

fn causes(error: &anyhow::Error) -> String {
    let mut text = error.to_string();
    for cause in error.chain().skip(1).map(ToString::to_string) {
        // Many errors quote their source and also return it.
        if !text.contains(&cause) {
            text = format!("{text}: {cause}");
        }
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn controls_are_spelled_out_and_letters_kept() {
        assert_eq!(
            safe("é\x1b[2J\r\n\u{9b}\u{202e}名"),
            r"é\u{1b}[2J\r\n\u{9b}\u{202e}名"
        );
    }

    #[test]
    fn columns_line_up_after_escaping() {
        let rows = [["a\tb", "1"], ["é", "12345"]].map(|row| row.map(String::from));
        assert_eq!(
            layout(["ID", ">SIZE"], rows),
            ["ID     SIZE", r"a\tb      1", "é     12345"]
        );
    }

    #[test]
    fn a_cause_is_named_once() {
        let error = anyhow::anyhow!("refused")
            .context("dialling: refused")
            .context("no status");
        assert_eq!(causes(&error), "no status: dialling: refused");
    }
}
