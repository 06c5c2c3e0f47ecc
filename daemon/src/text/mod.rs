//! Text from and for people: values as they type them, and names that are safe to show.

mod file_names;
pub mod parse;
pub(crate) mod stderr;
mod units;

use std::path::Path;

use file_names::{bytes_of, raw_byte};
pub(crate) use file_names::{name_of, path_of};
use serde::Serialize;
pub use stderr::note;
pub use units::{bytes, size_argument};

/// `word` as one argument of a command that the user may paste into a shell.
pub fn quote(word: &str) -> String {
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "_-+=./:,@%".contains(c);
    if !word.is_empty() && word.chars().all(is_plain) {
        return word.to_owned();
    }
    // Printed raw, a control character would act on the terminal.
    let spell = |c: char| match c {
        '\'' => r"'\''".to_owned(),
        // A substitution would drop it. To a shell without this notation it is still only text.
        '\n' => r"'$'\n''".to_owned(),
        _ if c.is_control() || raw_byte(c).is_some() => {
            let octal: String = bytes_of(c).iter().map(|byte| format!("\\{byte:03o}")).collect();
            format!(r#"'"$(printf '{octal}')"'"#)
        }
        _ => c.to_string(),
    };
    format!("'{}'", word.chars().map(spell).collect::<String>())
}

/// As [`quote`], for a path, which must not be taken for an option.
pub fn quote_path(path: impl AsRef<Path>) -> String {
    let path = name_of(path.as_ref());
    if path.starts_with('-') { quote(&format!("./{path}")) } else { quote(&path) }
}

/// The word that stands for a variant in JSON, so that text and JSON agree.
pub fn word(variant: impl Serialize) -> String {
    let value = serde_json::to_value(variant).unwrap_or_default();
    value.as_str().unwrap_or_default().to_owned()
}

/// `text` with its control characters spelled out, so that it cannot act on a terminal.
pub fn printable(text: &str) -> String {
    let spell = |c: char| match raw_byte(c) {
        Some(byte) => format!("\\x{byte:02x}"),
        None if c.is_control() => c.escape_default().collect(),
        None => c.to_string(),
    };
    text.chars().map(spell).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn echoed(shell: &str, word: &str) -> Vec<u8> {
        let quoted = quote(word);
        assert!(!quoted.contains(char::is_control));
        let mut shell = std::process::Command::new(shell);
        shell.args(["-c", &format!("printf %s {quoted}")]).output().unwrap().stdout
    }

    #[test]
    fn a_shell_reads_a_quoted_word_back() {
        for word in ["plain.img", "", "a b", "it's", "$HOME `id` *", "é\u{85}", "a\t'$(echo ran) #"]
        {
            assert_eq!([echoed("bash", word), echoed("sh", word)], [word.as_bytes(); 2]);
        }
        let with_newline = "a\nb\x1b[2J'$(echo ran)\\";
        assert_eq!(echoed("bash", with_newline), with_newline.as_bytes());
        assert!(echoed("sh", with_newline).ends_with(b"'$(echo ran)\\"));
    }
}
