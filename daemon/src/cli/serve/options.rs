//! The options that `serve` and `demo` share. Each overrides the same key of a configuration file.

use std::net::SocketAddr;
use std::num::NonZero;
use std::path::PathBuf;
use std::time::Duration;

use raidcore::array::Commit;
use raidcore::layout::ZoneOrder;
use raidcore::sched::Policy;

use crate::cli::parse;
use crate::config::{ArrayConfig, Config, TlsConfig};
use crate::disks::{Caching, Engine};
use crate::export::WriteCache;

#[derive(Debug, clap::Args)]
pub(crate) struct Options {
    /// Run COMMAND through the shell, then stop and exit with its status
    ///
    /// It gets $uri, $unixsocket or $port, $control and $metrics. The sockets are private unless
    /// you name them.
    #[arg(long, value_name = "COMMAND")]
    pub run: Option<String>,
    #[command(flatten)]
    access: AccessOptions,
    #[command(flatten)]
    array: ArrayOptions,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Access")]
struct AccessOptions {
    /// Serve NBD on a Unix socket that only you can open
    #[arg(long, value_name = "PATH", conflicts_with = "listen")]
    unix: Option<PathBuf>,
    /// Serve NBD on TCP [default: 127.0.0.1:10809]
    #[arg(long, value_name = "ADDR", value_parser = parse::address)]
    listen: Option<SocketAddr>,
    /// Serve Prometheus metrics and the status page over HTTP
    #[arg(long, value_name = "ADDR", value_parser = parse::address)]
    metrics: Option<SocketAddr>,
    /// Make a socket for `status`, `add`, `scrub` and the other management commands
    #[arg(long, value_name = "PATH")]
    control: Option<PathBuf>,
    /// Require TLS, with this certificate chain (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_key", alias = "tls-cert")]
    tls_certificate: Option<PathBuf>,
    /// The certificate's private key (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_key: Option<PathBuf>,
    /// Require client certificates that this authority has signed (PEM)
    #[arg(long, value_name = "FILE", requires = "tls_certificate")]
    tls_client_ca: Option<PathBuf>,
    /// Listen beyond loopback without client certificates: whoever connects can read and write
    #[arg(long)]
    allow_unauthenticated: bool,
    /// The most NBD connections [default: 256]
    #[arg(long, value_name = "N")]
    max_connections: Option<NonZero<usize>>,
    /// The most request data in flight, over all connections [default: 256M]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    max_in_flight: Option<u64>,
}

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Array")]
struct ArrayOptions {
    /// Make the array this block device, such as /dev/nbd0; a mount then outlives restarts
    #[arg(long, value_name = "DEVICE")]
    attach: Option<PathBuf>,
    /// Show the volume as this new file, through FUSE; it needs no NBD driver
    #[arg(long, value_name = "FILE")]
    fuse: Option<PathBuf>,
    /// The size of sector that clients are told of [default: 512 for --attach, otherwise any]
    #[arg(long, value_name = "N", value_parser = parse::size)]
    sector_size: Option<u64>,
    /// Refuse writes, and write no byte to any member
    #[arg(long)]
    read_only: bool,
    /// While one client may write, let the others only read
    #[arg(long)]
    single_writer: bool,
    /// The layout of a RAID 0 on unequal members that records none: original or alternate
    #[arg(long, value_name = "LAYOUT")]
    raid0_layout: Option<ZoneOrder>,
    /// Run COMMAND through the shell when a member fails, a rebuild or scrub ends, and the like
    ///
    /// It gets $RAIDD_EVENT, $RAIDD_MESSAGE, $RAIDD_HEALTH, $RAIDD_ARRAY, $RAIDD_UUID and
    /// $RAIDD_MEMBER.
    #[arg(long, value_name = "COMMAND")]
    on_event: Option<String>,
    /// When a write is acknowledged; `off` suits clients that outlive this host [default: on]
    #[arg(long, value_name = "MODE")]
    write_cache: Option<WriteCache>,
    /// Where acknowledged writes outlive the process, on a tmpfs [default: /dev/shm/raidd-UID]
    #[arg(long, value_name = "DIRECTORY")]
    write_log: Option<PathBuf>,
    /// When a flush is answered: once its data is `in-place`, or in a `log` [default: in-place]
    ///
    /// The log is much quicker. After a crash, Linux md cannot start the array until raidd has.
    #[arg(long, value_name = "MODE")]
    commit: Option<Commit>,
    /// The most memory for checksums [default: 1/16 of the host's, within 128M to 4G]
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    checksum_cache: Option<u64>,
    /// How each disk's commands are ordered: auto, fifo, sorted or pipeline [default: auto]
    #[arg(long, value_name = "POLICY")]
    scheduler: Option<Policy>,
    /// Reconstruct a read once its member has been silent this long [default: 3s]
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    read_deadline: Option<Duration>,
    /// Drop a member that has been silent this long, if redundancy allows [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    write_deadline: Option<Duration>,
    /// Scrub at this interval, such as 30d
    #[arg(long, value_name = "TIME", value_parser = parse::duration)]
    scrub_every: Option<Duration>,
    /// Repair what scheduled scrubs find
    #[arg(long)]
    scrub_repair: bool,
    /// Cap resyncs, rebuilds and scrubs at this many bytes of each member a second [default: none]
    #[arg(long, value_name = "SIZE", value_parser = parse::rate)]
    sync_rate: Option<u64>,
    /// Pass TRIM on to devices that do not promise zeros afterwards, such as SATA SSDs
    ///
    /// Give it only if `hdparm -I` says "Deterministic read ZEROs after TRIM" of every such member.
    #[arg(long)]
    discard_zeroes: bool,
    /// What carries out I/O on files and devices [default: auto]
    #[arg(long, value_name = "ENGINE")]
    io_engine: Option<Engine>,
    /// Whether members' data passes through the page cache [default: auto]
    #[arg(long, value_name = "MODE")]
    caching: Option<Caching>,
    /// Predict performance from this rig, which describes the real disks (see `raidd calibrate`)
    #[arg(long, value_name = "RIG", conflicts_with = "emulate")]
    rig: Option<String>,
    /// Time the members as this rig's disks (see `raidd rigs`), and allow `raidd fault`
    ///
    /// A list such as sata-ssd,nearline-8t gives each member its own, and is repeated if short.
    #[arg(long, value_name = "RIG", help_heading = "Emulation")]
    emulate: Option<String>,
    /// Keep this much unflushed data from each member, for a power cut or kill -9 to lose
    #[arg(long, value_name = "SIZE", value_parser = parse::size, help_heading = "Emulation")]
    volatile_cache: Option<u64>,
    /// Decides all that is random in faults [default: 0]
    #[arg(long, value_name = "N", help_heading = "Emulation")]
    seed: Option<u64>,
}

impl Options {
    pub(crate) fn apply(&self, config: &mut Config) {
        self.access.apply(config);
        config.arrays.iter_mut().for_each(|array| self.array.apply(array));
    }
}

impl AccessOptions {
    fn apply(&self, config: &mut Config) {
        if self.unix.is_some() || self.listen.is_some() {
            (config.unix, config.listen) = (self.unix.clone(), self.listen);
        }
        if let Some((certificate, key)) = self.tls_certificate.clone().zip(self.tls_key.clone()) {
            // A new certificate must not turn off the file's check of clients.
            let client_ca = self.tls_client_ca.clone().or_else(|| config.tls.take()?.client_ca);
            config.tls = Some(TlsConfig { certificate, key, client_ca });
        }
        config.metrics = self.metrics.or(config.metrics);
        config.control = self.control.clone().or(config.control.take());
        config.allow_unauthenticated |= self.allow_unauthenticated;
        config.max_connections = self.max_connections.or(config.max_connections);
        config.max_in_flight = self.max_in_flight.or(config.max_in_flight);
    }
}

impl ArrayOptions {
    fn apply(&self, array: &mut ArrayConfig) {
        if self.rig.is_some() || self.emulate.is_some() {
            (array.rig, array.emulate) = (self.rig.clone(), self.emulate.clone());
        }
        array.read_only |= self.read_only;
        array.scrub_repair = self.scrub_repair || (array.scrub_repair && !self.read_only);
        array.write_cache = self.write_cache.unwrap_or(array.write_cache);
        array.write_log = self.write_log.clone().or(array.write_log.take());
        array.commit = self.commit.unwrap_or(array.commit);
        array.checksum_cache = self.checksum_cache.or(array.checksum_cache);
        array.attach = self.attach.clone().or(array.attach.take());
        array.fuse = self.fuse.clone().or(array.fuse.take());
        array.sector_size = self.sector_size.or(array.sector_size);
        array.single_writer |= self.single_writer;
        array.raid0_layout = self.raid0_layout.or(array.raid0_layout);
        array.on_event = self.on_event.clone().or(array.on_event.take());
        array.scheduler = self.scheduler.unwrap_or(array.scheduler);
        array.read_deadline = self.read_deadline.or(array.read_deadline);
        array.write_deadline = self.write_deadline.or(array.write_deadline);
        array.scrub_every = self.scrub_every.or(array.scrub_every);
        array.sync_rate = self.sync_rate.or(array.sync_rate);
        array.discard_zeroes |= self.discard_zeroes;
        array.io_engine = self.io_engine.unwrap_or(array.io_engine);
        array.caching = self.caching.unwrap_or(array.caching);
        array.volatile_cache = self.volatile_cache.or(array.volatile_cache);
        array.seed = self.seed.unwrap_or(array.seed);
    }
}
