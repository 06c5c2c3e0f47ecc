//! What the daemon serves, and where. A file and `serve`'s options fill in the same values.

mod changes;
mod file;
mod memory;
mod rescue;
mod unknown;
mod values;

use std::collections::HashSet;
use std::net::SocketAddr;
use std::num::NonZero;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, ensure};
use emudisk::rig::Rig;
use raidcore::array::{Access, Commit, OpenOptions};
use raidcore::layout::ZoneOrder;
use raidcore::sched::Policy;
pub use rescue::MapFile;
pub(crate) use rescue::RescueMaps;
use serde::Deserialize;
use uuid::Uuid;

use crate::disks::{self, Caching, Engine, LogDirectory};
use crate::export::WriteCache;
use crate::images::StatedGeometry;
use crate::names;
use crate::nbd::client::{Uri, is_uri};
use crate::nbd::{Limits, ServerTls, kernel};

const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Config {
    #[serde(deserialize_with = "values::address")]
    pub listen: Option<SocketAddr>,
    pub unix: Option<PathBuf>,
    #[serde(deserialize_with = "values::address")]
    pub metrics: Option<SocketAddr>,
    pub control: Option<PathBuf>,
    /// Whether clients beyond loopback may connect without a certificate.
    pub allow_unauthenticated: bool,
    pub max_connections: Option<NonZero<usize>>,
    #[serde(deserialize_with = "values::size")]
    pub max_in_flight: Option<u64>,
    pub tls: Option<TlsConfig>,
    #[serde(rename = "array")]
    pub arrays: Vec<ArrayConfig>,
}

#[derive(Clone, Debug, PartialEq, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TlsConfig {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Clients must show a certificate that this authority has signed.
    pub client_ca: Option<PathBuf>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ArrayConfig {
    /// The export's name.
    pub name: String,
    /// The members or, with `uuid`, the disks and directories among which to find them.
    pub members: Vec<String>,
    #[serde(deserialize_with = "values::uuid")]
    pub uuid: Option<Uuid>,
    pub spares: Vec<String>,
    pub read_only: bool,
    /// The file that takes every write in the members' place.
    pub overlay: Option<PathBuf>,
    #[serde(alias = "mapfile")]
    pub mapfiles: Vec<MapFile>,
    /// With it, the members are in role order and their superblocks are ignored.
    #[serde(deserialize_with = "values::geometry")]
    pub geometry: Option<StatedGeometry>,
    /// The rig that describes the real disks, for predictions.
    pub rig: Option<String>,
    /// The rig whose timing the members are given.
    pub emulate: Option<String>,
    #[serde(deserialize_with = "values::size")]
    pub volatile_cache: Option<u64>,
    pub seed: u64,
    pub scheduler: Policy,
    #[serde(deserialize_with = "values::duration")]
    pub scrub_every: Option<Duration>,
    pub scrub_repair: bool,
    /// In bytes of each member a second; 0 for no cap.
    #[serde(deserialize_with = "values::rate")]
    pub sync_rate: Option<u64>,
    #[serde(deserialize_with = "values::duration")]
    pub read_deadline: Option<Duration>,
    #[serde(deserialize_with = "values::duration")]
    pub write_deadline: Option<Duration>,
    pub io_engine: Engine,
    pub caching: Caching,
    /// Whether devices that do not promise it are known to read as zeros after a discard.
    pub discard_zeroes: bool,
    #[serde(deserialize_with = "values::write_cache")]
    pub write_cache: WriteCache,
    /// The directory in which acknowledged writes outlive the process.
    pub write_log: Option<PathBuf>,
    pub commit: Commit,
    #[serde(deserialize_with = "values::size")]
    pub checksum_cache: Option<u64>,
    /// The block device to make, such as `/dev/nbd0`.
    pub attach: Option<PathBuf>,
    /// The file that shows the volume.
    pub fuse: Option<PathBuf>,
    #[serde(deserialize_with = "values::size")]
    pub sector_size: Option<u64>,
    pub single_writer: bool,
    pub raid0_layout: Option<ZoneOrder>,
    /// A shell command to run for each event.
    pub on_event: Option<String>,
}

impl Config {
    /// Refuses settings that contradict each other.
    pub fn check(&self) -> anyhow::Result<()> {
        ensure!(!self.arrays.is_empty(), "there is no array; add an [[array]] with its `members`");
        let (mut seen, mut devices) = (HashSet::new(), HashSet::new());
        for array in &self.arrays {
            let name = &array.name;
            ensure!(
                self.arrays.len() == 1 || !name.is_empty(),
                "there are several arrays, so give each a `name`"
            );
            ensure!(seen.insert(name), "two arrays are named {name:?}; rename one");
            array.in_context(array.check())?;
            if let Some(device) = &array.attach {
                let is_free = devices.insert(kernel::device_index(device)?);
                ensure!(
                    is_free,
                    "two arrays are attached to {}; give each its own",
                    device.display()
                );
            }
        }
        if let (Some(unix), Some(control)) = (&self.unix, &self.control) {
            ensure!(
                !names::same_disk(&unix.to_string_lossy(), &control.to_string_lossy()),
                "the NBD socket and the control socket have the same path; change one"
            );
        }
        // Arrays that are found by UUID may search the same disks.
        let listed = self.arrays.iter().filter(|array| array.uuid.is_none());
        let spares = self.arrays.iter().flat_map(|array| &array.spares);
        names::ensure_distinct(listed.flat_map(|array| &array.members).chain(spares))
    }

    pub fn limits(&self) -> anyhow::Result<Limits> {
        let mut limits = Limits::default();
        limits.max_connections = self.max_connections.map_or(limits.max_connections, NonZero::get);
        if let Some(bytes) = self.max_in_flight {
            limits.in_flight_bytes = bytes.try_into()?;
        }
        limits.check()?;
        Ok(limits)
    }

    pub fn load_tls(&self) -> anyhow::Result<Option<ServerTls>> {
        let Some(tls) = &self.tls else { return Ok(None) };
        Ok(Some(ServerTls::load(&tls.certificate, &tls.key, tls.client_ca.as_deref())?))
    }
}

impl ArrayConfig {
    fn check(&self) -> anyhow::Result<()> {
        ensure!(
            self.name.len() <= MAX_NAME_BYTES && !self.name.contains(char::is_control),
            "a name has at most {MAX_NAME_BYTES} bytes, and no control characters"
        );
        let is_disk = |name: &String| name != names::EMPTY_ROLE;
        ensure!(self.members.iter().any(is_disk), "there are no members; list them in `members`");
        ensure!(
            self.spares.iter().all(is_disk),
            "`missing` stands for an empty role, and cannot be a spare; for a file, write ./missing"
        );
        ensure!(
            !self.members.iter().chain(&self.spares).any(String::is_empty),
            "a member's path is empty"
        );
        for uri in self.members.iter().chain(&self.spares).filter(|name| is_uri(name)) {
            names::split_partition(uri).0.parse::<Uri>()?;
        }
        ensure!(
            self.rig.is_none() || self.emulate.is_none(),
            "`rig` describes real disks and `emulate` stands in for them; choose one"
        );
        ensure!(
            self.volatile_cache.is_none() || self.emulate.is_some(),
            "only emulated disks have a volatile cache; name a rig to emulate"
        );
        ensure!(
            !self.scrub_repair || self.scrub_every.is_some(),
            "repair is asked for, but no scrub is scheduled; say how often to scrub"
        );
        ensure!(
            self.sector_size.is_none_or(|bytes| [512, 1024, 2048, 4096].contains(&bytes)),
            "a sector has 512, 1024, 2048 or 4096 bytes"
        );
        ensure!(!(self.scrub_repair && self.read_only), "a read-only array cannot be repaired");
        ensure!(
            self.fuse.is_none() || !self.single_writer,
            "the users of a FUSE file cannot be kept to a single writer; choose one of the two"
        );
        self.check_rescue()
    }

    /// Says which array an error is about, if it has a name.
    pub fn in_context<T>(&self, result: anyhow::Result<T>) -> anyhow::Result<T> {
        if self.name.is_empty() { result } else { result.context(format!("array {:?}", self.name)) }
    }

    /// The rig that describes the disks, real or emulated.
    pub fn load_rig(&self) -> anyhow::Result<Option<Rig>> {
        Ok(self.emulate.as_deref().or(self.rig.as_deref()).map(Rig::load).transpose()?)
    }

    /// The part of [`open_options`](Self::open_options) that a member needs: access and deadlines.
    pub(crate) fn access_options(&self) -> OpenOptions {
        let mut options = OpenOptions::default();
        options.access = if self.protects_members() { Access::ReadOnly } else { Access::ReadWrite };
        options.read_deadline = self.read_deadline.unwrap_or(options.read_deadline);
        options.write_deadline = self.write_deadline.unwrap_or(options.write_deadline);
        options
    }

    pub fn open_options(&self) -> OpenOptions {
        let mut options = self.access_options();
        options.zone_order = self.raid0_layout;
        options.scheduler = self.scheduler;
        options.commit = self.commit;
        let checksum_cache =
            self.checksum_cache.unwrap_or_else(memory::default_checksum_cache_bytes);
        options.checksum_cache_bytes = checksum_cache.try_into().unwrap_or(usize::MAX);
        options.warms_checksums = true;
        options.sync_bytes_per_second = self.sync_rate.and_then(NonZero::new);
        // An emulated cache is there to be lost with the process.
        if self.volatile_cache.is_none() {
            options.write_log = Some(Arc::new(LogDirectory::new(self.write_log.as_deref())));
        }
        options
    }

    pub fn disk_options(&self) -> disks::Options {
        let access = if self.protects_members() {
            disks::Access::ReadOnly
        } else {
            disks::Access::ReadWrite
        };
        disks::Options {
            access,
            engine: self.io_engine,
            caching: self.caching,
            discard_zeroes: self.discard_zeroes,
        }
    }
}
