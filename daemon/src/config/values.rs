//! The file's values, read by the command line's parsers so that both take the same spellings.

use std::net::SocketAddr;
use std::time::Duration;

use serde::de::Error;
use serde::{Deserialize, Deserializer};
use toml::Value;
use uuid::Uuid;

use crate::export::WriteCache;
use crate::images::StatedGeometry;
use crate::text::parse;

pub(crate) fn size<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u64>, D::Error> {
    parsed(value, parse::size)
}

pub(crate) fn rate<'de, D: Deserializer<'de>>(value: D) -> Result<Option<u64>, D::Error> {
    parsed(value, parse::rate)
}

pub(crate) fn duration<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Duration>, D::Error> {
    parsed(value, parse::duration)
}

pub(crate) fn address<'de, D: Deserializer<'de>>(value: D) -> Result<Option<SocketAddr>, D::Error> {
    parsed(value, parse::address)
}

pub(crate) fn uuid<'de, D: Deserializer<'de>>(value: D) -> Result<Option<Uuid>, D::Error> {
    parsed(value, parse::uuid)
}

pub(crate) fn geometry<'de, D: Deserializer<'de>>(
    value: D,
) -> Result<Option<StatedGeometry>, D::Error> {
    parsed(value, str::parse)
}

/// TOML's own `true` and `false` do as well as the option's words.
pub(crate) fn write_cache<'de, D: Deserializer<'de>>(value: D) -> Result<WriteCache, D::Error> {
    let parse = |text: &str| match text {
        "on" | "true" => Ok(WriteCache::On),
        "off" | "false" => Ok(WriteCache::Off),
        _ => Err(r#"write "on" or "off""#.to_owned()),
    };
    parsed(value, parse).map(Option::unwrap_or_default)
}

fn parsed<'de, D: Deserializer<'de>, T>(
    value: D,
    parse: fn(&str) -> Result<T, String>,
) -> Result<Option<T>, D::Error> {
    let text = match Value::deserialize(value)? {
        Value::String(text) => text,
        other => other.to_string(),
    };
    parse(&text).map(Some).map_err(D::Error::custom)
}
