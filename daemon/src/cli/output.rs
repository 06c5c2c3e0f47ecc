//! Results for stdout, and notes and progress for stderr. Nothing here panics on a closed stream.

use std::borrow::Cow;
use std::fmt::{self, Display};
use std::io::{self, Write};
use std::path::Path;

use anyhow::Context;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde::Serialize;

/// Prints a result, ending in one newline. A reader that has left, as `head` does, is no error.
pub fn print(text: impl Display) -> anyhow::Result<()> {
    let text = text.to_string();
    match writeln!(io::stdout().lock(), "{}", text.trim_end_matches('\n')) {
        Err(error) if error.kind() == io::ErrorKind::BrokenPipe => Ok(()),
        result => result.context("cannot write to standard output"),
    }
}

/// Prints a result as JSON.
pub fn json(value: &impl Serialize) -> anyhow::Result<()> {
    print(serde_json::to_string_pretty(value)?)
}

/// Prints `value` under `--json`, and otherwise `text()`.
pub fn report<T: Display>(
    as_json: bool,
    value: &impl Serialize,
    text: impl FnOnce() -> T,
) -> anyhow::Result<()> {
    if as_json { json(value) } else { print(text()) }
}

/// Tells the user something that is not part of the result.
pub fn note(text: impl Display) {
    // With stderr gone there is nobody left to tell.
    let _ = writeln!(io::stderr().lock(), "{text}");
}

/// A bar over `steps` steps. It is drawn only on a terminal, and erased when dropped.
pub fn progress_bar(label: impl Into<Cow<'static, str>>, steps: u64) -> ProgressBar {
    let style = ProgressStyle::with_template("{prefix} [{bar:30}] {percent:>3}% {msg}")
        .expect("the template is valid")
        .progress_chars("=> ");
    ProgressBar::new(steps)
        .with_style(style)
        .with_prefix(label)
        .with_finish(ProgressFinish::AndClear)
}

/// A size to read: `512 B`, `64 KiB`, `1.5 GiB`.
pub fn bytes(count: u64) -> String {
    const UNITS: [&str; 7] = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"];
    let power = count.max(1).ilog2() / 10;
    let number = format!("{:.1}", count as f64 / (1u64 << (10 * power)) as f64);
    format!("{} {}", number.trim_end_matches(".0"), UNITS[power as usize])
}

/// A size to type, exact: `64K`, `1536K`, `1000`.
pub fn size_argument(count: u64) -> String {
    const UNITS: [&str; 7] = ["", "K", "M", "G", "T", "P", "E"];
    let power = if count == 0 { 0 } else { count.trailing_zeros() / 10 };
    format!("{}{}", count >> (10 * power), UNITS[power as usize])
}

/// `word` as one argument of a command that the user may paste into a shell.
pub fn quote(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+=./:,@%".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.to_owned();
    }
    if !word.contains(char::is_control) {
        return format!("'{}'", word.replace('\'', r"'\''"));
    }
    // Printed raw, a control character would act on the terminal.
    format!("$'{}'", word.as_bytes().escape_ascii())
}

/// As [`quote`], for a path, which must not be taken for an option.
pub fn quote_path(path: impl AsRef<Path>) -> String {
    let path = path.as_ref().to_string_lossy();
    if path.starts_with('-') { quote(&format!("./{path}")) } else { quote(&path) }
}

/// The word that stands for a variant in JSON, so that text and JSON agree.
pub fn word(variant: impl Serialize) -> String {
    let value = serde_json::to_value(variant).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}

/// `text` with its control characters spelled out, so that it cannot act on a terminal.
pub fn printable(text: &str) -> String {
    let spell = |c: char| if c.is_control() { c.escape_default().collect() } else { c.to_string() };
    text.chars().map(spell).collect()
}

/// Aligned columns. A column whose cells all start with a digit or a sign is aligned right.
pub struct Table {
    rows: Vec<Vec<String>>,
}

impl Table {
    pub fn new(headings: impl IntoIterator<Item = impl Display>) -> Self {
        let mut table = Self { rows: Vec::new() };
        table.row(headings);
        table
    }

    pub fn row(&mut self, cells: impl IntoIterator<Item = impl Display>) {
        self.rows.push(cells.into_iter().map(|cell| printable(&cell.to_string())).collect());
    }

    fn column(&self, index: usize) -> impl Iterator<Item = &String> {
        self.rows.iter().filter_map(move |row| row.get(index))
    }

    fn is_numeric(&self, index: usize) -> bool {
        let starts_number = |c: char| c.is_ascii_digit() || "+-".contains(c);
        let mut cells = self.column(index).skip(1).filter(|cell| !cell.is_empty()).peekable();
        cells.peek().is_some() && cells.all(|cell| cell.starts_with(starts_number))
    }
}

impl Display for Table {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let width = |index| self.column(index).map(|cell| cell.chars().count()).max().unwrap_or(0);
        let count = self.rows.iter().map(Vec::len).max().unwrap_or(0);
        let columns: Vec<_> = (0..count).map(|i| (width(i), self.is_numeric(i))).collect();
        for row in &self.rows {
            let cells = row.iter().zip(&columns).map(|(cell, &(width, is_numeric))| {
                if is_numeric { format!("{cell:>width$}") } else { format!("{cell:<width$}") }
            });
            writeln!(f, "{}", cells.collect::<Vec<_>>().join("  ").trim_end())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_read_well_and_type_exactly() {
        assert_eq!([0, 512, 65536, 3 << 29].map(bytes), ["0 B", "512 B", "64 KiB", "1.5 GiB"]);
        assert_eq!([0, 1000, 65536, 3 << 19].map(size_argument), ["0", "1000", "64K", "1536K"]);
    }

    #[test]
    fn a_shell_reads_a_quoted_word_back() {
        for word in ["plain.img", "", "a b", "it's", "$HOME `id` *", "é", "a\nb\x1b[2J'\\"] {
            let quoted = quote(word);
            assert!(!quoted.contains(char::is_control));
            let mut shell = std::process::Command::new("bash");
            let echoed = shell.args(["-c", &format!("printf %s {quoted}")]).output().unwrap();
            assert_eq!(echoed.stdout, word.as_bytes());
        }
    }

    #[test]
    fn numbers_align_right() {
        let mut table = Table::new(["NAME", "READS"]);
        table.row(["a", "7"]);
        table.row(["longer", "1234567"]);
        assert_eq!(table.to_string(), "NAME      READS\na             7\nlonger  1234567\n");
    }
}
