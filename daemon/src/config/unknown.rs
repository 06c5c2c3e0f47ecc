//! Telling whether a word of the file is unknown, and which known one is nearest.
//!
//! The TOML parser keeps only the text of an error. So the line is put to the types once more, with
//! an error type that keeps what serde says they know.

use serde::de::value::MapDeserializer;
use serde::de::{DeserializeOwned, Error};

use super::{ArrayConfig, Config, TlsConfig};

#[derive(Debug, thiserror::Error)]
#[error("not a known word")]
enum Refusal {
    Unknown { kind: &'static str, word: String, known: &'static [&'static str] },
    Other,
}

impl Error for Refusal {
    fn custom<T>(_: T) -> Self {
        Self::Other
    }

    fn unknown_field(word: &str, known: &'static [&'static str]) -> Self {
        Self::Unknown { kind: "key", word: word.to_owned(), known }
    }

    fn unknown_variant(word: &str, known: &'static [&'static str]) -> Self {
        Self::Unknown { kind: "value", word: word.to_owned(), known }
    }
}

/// What to say of `line` if its key or value is unknown. `table` is the header above it.
pub(super) fn suggest(line: &str, table: Option<&str>) -> Option<String> {
    let (key, value) = only_entry(line)?;
    let entry = (key.as_str(), value.as_str().unwrap_or_default());
    let table = table.filter(|_| !line.starts_with('[')).and_then(only_entry);
    let refusal = match table.as_ref().map(|(name, _)| name.as_str()) {
        None => ask::<Config>(entry),
        Some("tls") => ask::<TlsConfig>(entry),
        Some(_) => ask::<ArrayConfig>(entry),
    };
    let Some(Refusal::Unknown { kind, word, known }) = refusal else { return None };
    let likeness = |name: &&str| strsim::jaro_winkler(&word.to_lowercase(), name);
    let nearest = known.iter().copied().max_by(|a, b| likeness(a).total_cmp(&likeness(b)))?;
    Some(match () {
        () if kind == "value" && !value.is_str() => return None,
        () if likeness(&nearest) > 0.8 => {
            format!("unknown {kind} `{word}`; did you mean `{nearest}`?")
        }
        () => format!("unknown {kind} `{word}`; here you can use {}", known.join(", ")),
    })
}

/// The key and the value of one line. A value that goes on below is left out.
fn only_entry(line: &str) -> Option<(String, toml::Value)> {
    let key_alone = || format!("{} = 0", line.split_once('=')?.0).parse().ok();
    line.parse::<toml::Table>().ok().or_else(key_alone)?.into_iter().next()
}

fn ask<T: DeserializeOwned>(entry: (&str, &str)) -> Option<Refusal> {
    T::deserialize(MapDeserializer::<_, Refusal>::new([entry].into_iter())).err()
}
