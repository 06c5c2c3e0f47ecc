//! Reading and writing rigs as TOML, with errors that name the key and the line.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::Path;

use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::{Rig, TextError, decode_text};

const MAX_FILE_BYTES: u64 = 1 << 20;

/// Why a rig could not be loaded.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum RigError {
    /// It is neither a built-in rig nor a file.
    #[error("`{name}` is neither a built-in rig nor a file; {}", advice(name))]
    Unknown {
        /// What was asked for.
        name: String,
    },
    /// The file could not be read.
    #[error("cannot read the rig {path}: {cause}")]
    Unreadable {
        /// The file.
        path: String,
        /// What the system said.
        cause: io::Error,
    },
    /// The file is larger than any rig.
    #[error("{path} is larger than 1 MiB, the limit for a rig file")]
    TooLarge {
        /// The file.
        path: String,
    },
    /// The file is not text.
    #[error("{path}: {cause}")]
    NotText {
        /// The file.
        path: String,
        /// Where decoding stopped.
        cause: TextError,
    },
    /// The text is not TOML, or a key is unknown, missing or wrong.
    #[error("{origin}, line {line}: {problem}")]
    Invalid {
        /// The file, or the built-in name.
        origin: String,
        /// Counted from 1.
        line: usize,
        /// What is wrong, and with which key.
        problem: String,
    },
}

fn advice(name: &str) -> String {
    let likeness = |known: &str| strsim::jaro_winkler(&name.to_lowercase(), known);
    let closest = Rig::builtin_names().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    let all = Rig::builtin_names().collect::<Vec<_>>().join(", ");
    match closest.filter(|known| likeness(known) > 0.8) {
        Some(known) => format!("did you mean `{known}`? The built-in rigs are {all}"),
        None => format!("the built-in rigs are {all}"),
    }
}

impl Rig {
    /// Loads the built-in rig of that name, or else the file at that path. Failing both, a list
    /// of those with commas between is a mix, whose disks are of each [kind](Rig::kind) in turn.
    pub fn load(name_or_path: &str) -> Result<Self, RigError> {
        let one = |name: &str| Self::from_toml(&Self::source(name)?, name);
        if name_or_path.contains(',') && !Path::new(name_or_path).exists() {
            let kinds = name_or_path.split(',').map(|name| one(name.trim()));
            return kinds.collect::<Result<_, _>>().map(Self::mixing);
        }
        one(name_or_path)
    }

    /// The text that [`Rig::load`] parses, with its comments.
    pub fn source(name_or_path: &str) -> Result<String, RigError> {
        if let Some(text) = super::builtin::text(name_or_path) {
            return Ok(text.into());
        }
        let path = name_or_path.to_owned();
        let mut bytes = Vec::new();
        let read =
            File::open(&path).and_then(|f| f.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes));
        match read {
            Err(cause) if cause.kind() == io::ErrorKind::NotFound => {
                Err(RigError::Unknown { name: path })
            }
            Err(cause) => Err(RigError::Unreadable { path, cause }),
            Ok(len) if len as u64 > MAX_FILE_BYTES => Err(RigError::TooLarge { path }),
            Ok(_) => decode_text(&bytes).map_err(|cause| RigError::NotText { path, cause }),
        }
    }

    /// Parses and checks a rig. Errors call the text `origin`.
    pub fn from_toml(text: &str, origin: &str) -> Result<Self, RigError> {
        let invalid = |at: usize, problem| {
            let line = 1 + text.bytes().take(at).filter(|&byte| byte == b'\n').count();
            RigError::Invalid { origin: origin.into(), line, problem }
        };
        let rig: Self = toml::from_str(text).map_err(|error| {
            let at = error.span().unwrap_or_default();
            invalid(at.start, describe(text, &at, error.message()))
        })?;
        rig.check().map_err(|bad| invalid(position_of(text, &bad.key), bad.to_string()))?;
        Ok(rig)
    }

    /// Text that [`Rig::from_toml`] reads back as this rig or, of a mix, as its first kind.
    pub fn to_toml(&self) -> String {
        const HAS_FORM: &str = "every field of a rig has a TOML form";
        let rig = self.kind(0);
        if rig.has_platters() {
            return toml::to_string(rig).expect(HAS_FORM);
        }
        let mut table = toml::Table::try_from(rig).expect(HAS_FORM);
        table.remove("drive");
        table.to_string()
    }
}

/// Puts the key, or failing that the line itself, before a message of the parser.
fn describe(text: &str, at: &Range<usize>, message: &str) -> String {
    /// Pasted from a web page, it looks like a space.
    const NO_BREAK_SPACE: char = '\u{a0}';

    let message = plain_types(message.trim_end());
    let is_here = |entry: &&Entry| entry.key_span == *at || entry.value_span == *at;
    if let Some(entry) = entries(text).iter().rfind(is_here)
        && !text.get(at.clone()).is_some_and(|found| found.contains(NO_BREAK_SPACE))
    {
        return format!("`{}`: {message}", entry.path);
    }
    if message.starts_with("missing field") {
        return format!("{message}; `raidd rigs cheetah-ultra1` prints a complete rig");
    }
    let start = text.get(..at.start).and_then(|before| before.rfind('\n')).map_or(0, |end| end + 1);
    let line = text[start..].lines().next().unwrap_or_default().trim();
    let shown: String = line.chars().filter(|c| !c.is_control()).take(80).collect();
    format!("`{}`: {message}", shown.replace(NO_BREAK_SPACE, "<no-break space>"))
}

fn plain_types(message: &str) -> String {
    message
        .replace("expected f64", "expected a number")
        .replace("expected u8", "expected a whole number from 0 to 255")
        .replace("expected u32", "expected a whole number from 0 to 4294967295")
        .replace("expected u64", "expected a whole number from 0")
}

/// Where `key` is written or, if it was left to its default, the nearest table around it.
fn position_of(text: &str, key: &str) -> usize {
    let around = |entry: &Entry| {
        key.strip_prefix(&entry.path)
            .is_some_and(|rest| rest.is_empty() || rest.starts_with(['.', '[']))
    };
    entries(text).into_iter().rfind(around).map_or(0, |entry| entry.key_span.start)
}

struct Entry {
    path: String,
    key_span: Range<usize>,
    value_span: Range<usize>,
}

/// Every value of a document, each before those inside it.
fn entries(text: &str) -> Vec<Entry> {
    let mut found = Vec::new();
    for (key, value) in DeTable::parse(text).iter().flat_map(Spanned::get_ref) {
        collect(key.get_ref().to_string(), key.span(), value, &mut found);
    }
    found
}

fn collect(path: String, key_span: Range<usize>, value: &Spanned<DeValue>, found: &mut Vec<Entry>) {
    found.push(Entry { path: path.clone(), key_span, value_span: value.span() });
    match value.get_ref() {
        DeValue::Table(table) => {
            for (key, value) in table {
                collect(format!("{path}.{}", key.get_ref()), key.span(), value, found);
            }
        }
        DeValue::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                collect(format!("{path}[{index}]"), item.span(), item, found);
            }
        }
        _ => {}
    }
}
