//! Which device model a rig's drives follow, and rigs that mix several.

use raidcore::SECTOR_BYTES;
use serde::Deserialize;

use super::{
    Bus, Cache, Controller, Drive, Flash, Host, Instant, Rig, Seek, Server, WriteCache, Zone,
};

/// A rig that a command cannot use.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Unsuited {
    /// It takes no time.
    #[error(
        "the rig `{0}` takes no time, so there is nothing to measure; \
         use it with `raidd serve --emulate`, or choose another from `raidd rigs`"
    )]
    Timeless(String),
    /// It is solid-state, or a server.
    #[error(
        "the analytic models describe drives with platters, and the rig `{0}` has none; \
         measure it with `raidd sim array` or `raidd sim replay`"
    )]
    NoPlatters(String),
    /// Its drives differ.
    #[error(
        "this needs identical drives, and `{0}` mixes rigs; \
         name one, or measure the mix with `raidd sim array`"
    )]
    Mixed(String),
}

impl Rig {
    /// The rig of disk number `disk`: this one or, in a mix, each of its kinds in turn.
    pub fn kind(&self, disk: usize) -> &Self {
        &self.kinds()[disk % self.kinds().len()]
    }

    /// The rigs that this one mixes, or else itself.
    pub fn kinds(&self) -> &[Self] {
        if self.mix.is_empty() { std::slice::from_ref(self) } else { &self.mix }
    }

    /// Whether [`drive`](Self::drive) is a real mechanism.
    pub fn has_platters(&self) -> bool {
        self.flash.is_none() && self.server.is_none() && self.instant.is_none()
    }

    /// Refuses a rig with drives that take no time.
    pub fn require_time(&self) -> Result<(), Unsuited> {
        let timeless = self.kinds().iter().find(|kind| kind.instant.is_some());
        timeless.map_or(Ok(()), |kind| Err(Unsuited::Timeless(kind.name.clone())))
    }

    /// Refuses a mix.
    pub fn require_one_kind(&self) -> Result<(), Unsuited> {
        if self.mix.is_empty() { Ok(()) } else { Err(Unsuited::Mixed(self.name.clone())) }
    }

    /// Refuses all but identical drives with platters.
    pub fn require_platters(&self) -> Result<(), Unsuited> {
        self.require_time()?;
        self.require_one_kind()?;
        if self.has_platters() { Ok(()) } else { Err(Unsuited::NoPlatters(self.name.clone())) }
    }

    /// How many scattered writes of `size_bytes` a drive takes in before it slows down.
    pub fn cached_writes(&self, size_bytes: u64) -> u64 {
        let fitting = |sectors: u32| u64::from(sectors) / size_bytes.div_ceil(SECTOR_BYTES).max(1);
        let of_kind = |kind: &Self| match (&kind.flash, &kind.write_cache) {
            (Some(flash), _) => fitting(flash.buffer_sectors),
            (_, Some(cache)) => fitting(cache.sectors).min(cache.runs.into()),
            _ => kind.cache.write_segments.into(),
        };
        self.kinds().iter().map(of_kind).max().unwrap_or(0)
    }

    /// A rig whose disks are each of `kinds` in turn. Its fields are those of the first, but for
    /// the capacity, which is the smallest.
    pub(super) fn mixing(kinds: Vec<Self>) -> Self {
        let mut rig = kinds[0].clone();
        if kinds.iter().all(|kind| *kind == rig) {
            return rig;
        }
        rig.name = kinds.iter().map(|kind| kind.name.as_str()).collect::<Vec<_>>().join(",");
        rig.description = "A mix of rigs".into();
        rig.validated = kinds.iter().all(|kind| kind.validated);
        rig.drive.sectors =
            kinds.iter().map(|kind| kind.drive.capacity_bytes() / SECTOR_BYTES).min();
        rig.mix = kinds;
        rig
    }
}

/// A rig as it is written: with one of `drive`, `flash`, `server` and `instant`.
#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Written {
    name: String,
    #[serde(default)]
    description: String,
    #[serde(default)]
    validated: bool,
    #[serde(default)]
    host: Host,
    bus: Bus,
    #[serde(default)]
    controller: Controller,
    #[serde(default)]
    cache: Cache,
    drive: Option<Drive>,
    write_cache: Option<WriteCache>,
    flash: Option<Flash>,
    server: Option<Server>,
    instant: Option<Instant>,
}

impl TryFrom<Written> for Rig {
    type Error = &'static str;

    fn try_from(written: Written) -> Result<Self, Self::Error> {
        const ONLY_ONE: &str = "a rig has only one of `drive`, `flash`, `server` and `instant`";
        let stand_in = match (&written.flash, &written.server, &written.instant) {
            (None, None, None) => None,
            (Some(flash), None, None) => Some(stand_in(flash.sectors, flash.mean_read_ms())),
            (None, Some(server), None) => Some(stand_in(server.sectors, server.read_ms)),
            (None, None, Some(instant)) => Some(stand_in(instant.sectors, 0.0)),
            _ => return Err(ONLY_ONE),
        };
        let drive = match (written.drive, stand_in) {
            // A serialized rig carries its stand-in along.
            (Some(drive), Some(stand_in)) if drive != stand_in => return Err(ONLY_ONE),
            (drive, stand_in) => drive.or(stand_in).ok_or("missing field `drive`")?,
        };
        Ok(Self {
            name: written.name,
            description: written.description,
            validated: written.validated,
            host: written.host,
            bus: written.bus,
            controller: written.controller,
            cache: written.cache,
            drive,
            write_cache: written.write_cache,
            flash: written.flash,
            server: written.server,
            instant: written.instant,
            mix: Vec::new(),
        })
    }
}

/// Platters with the capacity and the access time of a drive that has none.
fn stand_in(sectors: u64, access_ms: f64) -> Drive {
    const TRACK_SECTORS: u32 = 1024;
    const HEADS: u32 = 256;
    let cylinders = sectors / u64::from(TRACK_SECTORS * HEADS);
    let zone = Zone {
        first_cylinder: 0,
        last_cylinder: cylinders.clamp(1, u32::MAX.into()) as u32,
        sectors_per_track: TRACK_SECTORS,
        track_skew: 0,
        cylinder_skew: 0,
    };
    // Whole microseconds survive any text form unchanged.
    let seek = Seek::Table(vec![(1, (access_ms * 1e3).round() / 1e3)]);
    Drive { sectors: Some(sectors), ..Drive::new(6e6, HEADS, vec![zone], seek) }
}
