//! Text from and for people: values as they type them, and names that are safe to show.

pub mod parse;
pub mod stderr;
mod units;

use std::path::Path;

use serde::Serialize;
pub use stderr::note;
pub use units::{bytes, size_argument};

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

#[cfg(test)]
mod tests {
    use super::*;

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
}
