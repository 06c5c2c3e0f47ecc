//! Reading the configuration file, with errors that give the line and a suggestion.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use anyhow::{Context, anyhow, ensure};

use super::{Config, unknown};
use crate::names::EMPTY_ROLE;
use crate::nbd::client::is_uri;

const MAX_FILE_BYTES: u64 = 1 << 20;

impl Config {
    /// Reads a file. The paths in it are taken from its directory.
    pub fn load(path: &Path) -> anyhow::Result<Self> {
        let load = || {
            let mut config = parse(&read_text(path)?)?;
            config.anchor(std::path::absolute(path)?.parent().unwrap_or(Path::new("/")));
            anyhow::Ok(config)
        };
        load().with_context(|| path.display().to_string())
    }

    fn anchor(&mut self, directory: &Path) {
        let anchor = |path: &mut PathBuf| *path = directory.join(&*path);
        let anchor_name = |name: &mut String| *name = crate::text::name_of(directory.join(&*name));
        self.unix.iter_mut().chain(&mut self.control).for_each(anchor);
        if let Some(tls) = &mut self.tls {
            [&mut tls.certificate, &mut tls.key]
                .into_iter()
                .chain(&mut tls.client_ca)
                .for_each(anchor);
        }
        for array in &mut self.arrays {
            array.mapfiles.iter_mut().map(|map| &mut map.file).for_each(anchor);
            let mapped = array.mapfiles.iter_mut().map(|map| &mut map.member);
            let disks = array.members.iter_mut().chain(&mut array.spares).chain(mapped);
            // A file that worked before `missing` had a meaning must not lose a member.
            let is_role = |name: &str| name == EMPTY_ROLE && !directory.join(name).exists();
            let paths = disks.filter(|name| !name.is_empty() && !is_uri(name) && !is_role(name));
            paths.for_each(anchor_name);
            array
                .write_log
                .iter_mut()
                .chain(&mut array.overlay)
                .chain(&mut array.fuse)
                .for_each(anchor);
            for rigs in array.rig.iter_mut().chain(&mut array.emulate) {
                *rigs = anchor_rigs(rigs, directory);
            }
        }
    }
}

/// `rigs` is one file, or a list of names and files with commas between them.
fn anchor_rigs(rigs: &str, directory: &Path) -> String {
    let anchor = |rig: &str| {
        let (path, looks_like_path) = (directory.join(rig), rig.contains(['/', '.']));
        if looks_like_path || path.is_file() { path.display().to_string() } else { rig.to_owned() }
    };
    if directory.join(rigs).is_file() {
        return anchor(rigs);
    }
    rigs.split(',').map(str::trim).map(anchor).collect::<Vec<_>>().join(",")
}

fn read_text(path: &Path) -> anyhow::Result<String> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MAX_FILE_BYTES,
        "a configuration file can have at most 1 MiB; is this the right file?"
    );
    Ok(emudisk::rig::decode_text(&bytes)?)
}

fn parse(text: &str) -> anyhow::Result<Config> {
    toml::from_str(text).map_err(|error| {
        let message = error.message().to_owned();
        let Some(before) = error.span().and_then(|span| text.get(..span.start)) else {
            return anyhow!(message);
        };
        let index = before.matches('\n').count();
        let line = text.lines().nth(index).unwrap_or("").trim();
        let header = before.lines().map(str::trim).rfind(|line| line.starts_with('['));
        let message = match (line, header) {
            ("[array]", _) => "write [[array]], with two brackets on each side".to_owned(),
            (_, Some(header)) if is_daemons_key(line) => {
                format!("this is a setting of the daemon, not of {header}; move it to the top")
            }
            _ => unknown::suggest(line, header).unwrap_or(message),
        };
        // A no-break space, pasted from a web page, looks like a space.
        let line = line.chars().take(80).collect::<String>().replace('\u{a0}', "<no-break space>");
        anyhow!("line {} ({line}): {message}", index + 1)
    })
}

/// Whether `line` would be right above every table.
fn is_daemons_key(line: &str) -> bool {
    line.contains('=') && !line.starts_with('#') && toml::from_str::<Config>(line).is_ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn refusal(text: &str) -> String {
        parse(text).unwrap_err().to_string()
    }

    #[test]
    fn an_unknown_key_gets_its_line_and_a_suggestion() {
        assert_eq!(
            refusal("[[array]]\nname = 'a'\nmembrs = []"),
            "line 3 (membrs = []): unknown key `membrs`; did you mean `members`?"
        );
        assert!(refusal("[[array]]\nread-only = true").contains("did you mean `read_only`?"));
        assert!(refusal("[[arrays]]").contains("did you mean `array`?"));
        assert!(refusal("[tls]\nkeys = [\n'a']").contains("did you mean `key`?"));
        assert!(refusal("[[array]]\ncaching = 'direkt'").contains("value `direkt`; did you mean"));
        assert!(refusal("zzz = 1").contains("here you can use listen, unix"));
    }

    #[test]
    fn a_line_in_the_wrong_place_is_told_where_it_belongs() {
        assert!(refusal("[[array]]\nmetrics = 9809").contains("not of [[array]]; move it"));
        assert!(refusal("[array]\nmembers = ['a']").contains("write [[array]]"));
    }

    #[test]
    fn a_wrong_value_gets_its_line() {
        let refusal = refusal("[[array]]\nmembers = ['a']\nscrub_every = 'often'");
        assert!(refusal.starts_with("line 3 (scrub_every = 'often'): write a time"), "{refusal}");
    }

    #[test]
    fn paths_are_relative_to_the_file() {
        let text = "control = 'c.sock'\n[[array]]\nmembers = ['a', '/b', 'nbd://h']\n\
                    emulate = 'mine.toml, instant,b.toml'\n[[array]]\nmembers = ['c']\nrig = 'hp97560'";
        let mut config = parse(text).unwrap();
        config.anchor(Path::new("/etc/x"));
        assert_eq!(config.control.unwrap(), Path::new("/etc/x/c.sock"));
        assert_eq!(config.arrays[0].members, ["/etc/x/a", "/b", "nbd://h"]);
        assert_eq!(
            config.arrays[0].emulate.as_deref(),
            Some("/etc/x/mine.toml,instant,/etc/x/b.toml")
        );
        assert_eq!(config.arrays[1].rig.as_deref(), Some("hp97560"));
    }
}
