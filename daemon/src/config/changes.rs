//! Which differences between two configurations a running daemon cannot follow.

use anyhow::ensure;

use super::{ArrayConfig, Config};

/// The keys among `$key`s whose values differ.
macro_rules! differing {
    ($old:expr, $new:expr, $($key:ident),+) => {
        [$((stringify!($key), $old.$key != $new.$key)),+]
            .into_iter()
            .filter_map(|(key, differs)| differs.then_some(key))
            .collect::<Vec<_>>()
    };
}

impl Config {
    /// Refuses to become `new` if that takes a restart.
    pub(crate) fn check_reload(&self, new: &Self) -> anyhow::Result<()> {
        let mut keys = differing!(self, new, listen, unix, control, max_connections, max_in_flight);
        keys.extend((self.tls.is_some() != new.tls.is_some()).then_some("[tls]"));
        refuse(&keys)?;
        for array in &new.arrays {
            if let Some(old) = self.array(&array.name) {
                array.in_context(refuse(&old.fixed_changes(array)))?;
            }
        }
        Ok(())
    }

    pub(crate) fn array(&self, name: &str) -> Option<&ArrayConfig> {
        self.arrays.iter().find(|array| array.name == name)
    }
}

impl ArrayConfig {
    /// The keys that differ in `new`, and are settled when the array starts. A key that is not named
    /// here counts as such.
    fn fixed_changes(&self, new: &Self) -> Vec<&'static str> {
        let followed = Self {
            members: new.members.clone(),
            spares: new.spares.clone(),
            scrub_every: new.scrub_every,
            scrub_repair: new.scrub_repair,
            sync_rate: new.sync_rate,
            write_cache: new.write_cache,
            single_writer: new.single_writer,
            on_event: new.on_event.clone(),
            attach: self.attach.clone().or(new.attach.clone()),
            ..self.clone()
        };
        let mut keys = differing!(
            followed,
            new,
            uuid,
            read_only,
            overlay,
            mapfiles,
            geometry,
            rig,
            emulate,
            volatile_cache,
            seed,
            scheduler,
            read_deadline,
            write_deadline,
            io_engine,
            caching,
            discard_zeroes,
            write_log,
            commit,
            checksum_cache,
            attach,
            fuse,
            sector_size
        );
        keys.extend((keys.is_empty() && followed != *new).then_some("a setting"));
        keys
    }
}

fn refuse(keys: &[&str]) -> anyhow::Result<()> {
    ensure!(keys.is_empty(), "a change of {} takes a restart", keys.join(", "));
    Ok(())
}
