//! `raidd demo`.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::process::ExitCode;

use raidcore::Array;
use raidcore::array::{Assembly, CreateOptions};
use raidcore::layout::{Geometry, Level};

use super::create::random_uuid;
use super::new_files::NewFiles;
use super::output::{self, quote, quote_path};
use super::serve;
use crate::config::{ArrayConfig, Config};
use crate::daemon::Daemon;
use crate::disks::Access;
use crate::nbd;
use crate::service::load::Load;
use crate::service::sockets::{self, ReservedPort};
use crate::service::{host, member, runtime, signals};

const RIG: &str = "cheetah-ultra1";
const MEMBERS: usize = 4;
const MEMBER_BYTES: u64 = 256 << 20;
const CHUNK_BYTES: u64 = 64 << 10;
const DEFAULT_METRICS_PORT: u16 = 9809;

/// Serve a throwaway RAID 5 on emulated disks
///
/// It needs no root, prints commands to try, and leaves nothing behind.
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:\n  raidd demo --load\n  raidd demo --run 'nbdinfo \"$uri\"'")]
pub(crate) struct Args {
    /// Keep the array busy, so that the status page has something to show
    #[arg(
        long,
        value_name = "KIND",
        num_args = 0..=1,
        default_missing_value = "read",
        conflicts_with = "tls_certificate"
    )]
    load: Option<Load>,
    #[command(flatten)]
    options: serve::Options,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let activated = host::prepare()?;
    runtime::block_on(async {
        let stop = signals::stop_requests()?;
        let directory = sockets::private_directory()?;
        let disks = create_disks(directory.path()).await?;
        let config = configure(&args.options, &disks[..MEMBERS], directory.path());
        let daemon = Daemon::start(&config, Assembly::Safe, activated).await?;

        let script = args.options.run.as_deref();
        let serving = async {
            let welcome = welcome(&daemon, &config, &disks);
            // Under --run, standard output is the command's.
            if script.is_some() {
                output::note(welcome)
            } else {
                output::print(welcome)?
            }
            daemon.run(script, &stop).await
        };
        let outcome = tokio::select! {
            outcome = serving => outcome,
            never = keep_busy(args.load, daemon.uri(), config.arrays[0].seed) => never,
        };
        daemon.stop().await.and(outcome)
    })
}

/// Returns the members, and after them a blank disk.
async fn create_disks(directory: &Path) -> anyhow::Result<Vec<String>> {
    let files = (0..MEMBERS).map(|role| format!("disk{role}.img")).chain(["new.img".to_owned()]);
    let paths: Vec<_> = files.map(|file| directory.join(file).display().to_string()).collect();
    NewFiles::make(&paths, Some(MEMBER_BYTES))?.keep();
    let disks = member::open_all(&paths[..MEMBERS], Access::ReadWrite).await?;
    let geometry = Geometry::new(Level::Raid5, MEMBERS, CHUNK_BYTES);
    let mut options = CreateOptions::new(geometry, random_uuid());
    options.name = "demo".to_owned();
    Array::create(&disks, &options, &runtime::current()).await?;
    Ok(paths)
}

fn configure(options: &serve::Options, members: &[String], directory: &Path) -> Config {
    let emulate = Some(RIG.to_owned());
    let array = ArrayConfig { members: members.to_vec(), emulate, ..ArrayConfig::default() };
    let mut config = Config { arrays: vec![array], ..Config::default() };
    options.apply(&mut config);
    // A script is told its ports, and leaves the well-known ones to others.
    let is_scripted = options.run.is_some();
    if !is_scripted && config.unix.is_none() {
        config.listen.get_or_insert_with(|| free_port(nbd::DEFAULT_PORT));
    }
    config
        .metrics
        .get_or_insert_with(|| free_port(if is_scripted { 0 } else { DEFAULT_METRICS_PORT }));
    serve::use_private_sockets(&mut config, directory);
    config
}

/// `preferred` on loopback or, if that is taken, a port for the kernel to choose.
fn free_port(preferred: u16) -> SocketAddr {
    let address = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    address(if ReservedPort::new(address(preferred)).is_ok() { preferred } else { 0 })
}

/// Never returns: the demo outlives a load that its user has broken by failing disks.
async fn keep_busy<T>(load: Option<Load>, uri: String, seed: u64) -> T {
    if let Some(load) = load
        && let Err(error) = load.apply(&uri, seed).await
    {
        tracing::warn!("the load has stopped: {error:#}");
    }
    std::future::pending().await
}

fn welcome(daemon: &Daemon, config: &Config, disks: &[String]) -> String {
    let rig = config.arrays[0].emulate.as_deref().map(|rig| format!(", emulating {rig}"));
    let (uri, metrics) = (daemon.uri(), daemon.metrics_url().unwrap_or_default());
    let socket = daemon.addresses.control.clone().unwrap_or_default();
    let raidd = quote(&program());
    let (quoted_uri, control) = (quote(&uri), quote_path(&socket));
    let (victim, blank) = (quote_path(&disks[1]), quote_path(&disks[MEMBERS]));
    format!(
        "Serving a RAID 5 of {MEMBERS} disks{}. Ctrl-C stops it and deletes its data.

  NBD          {uri}
  Status page  {metrics}/
  Metrics      {metrics}/metrics
  Control      {}

Try, in another terminal:

  nbdinfo {quoted_uri}
  fio --name=demo --ioengine=nbd --uri={quoted_uri} --rw=randrw --bs=64k --iodepth=4 --runtime=10
  {raidd} fail {victim} --control {control}
  {raidd} status --control {control}
  {raidd} replace {victim} {blank} --wait --control {control}
",
        rig.unwrap_or_default(),
        socket.display(),
    )
}

/// How to run this program from another directory. Under `cargo run` it is not on the PATH.
fn program() -> String {
    let invoked = std::env::args_os().next().unwrap_or_default().to_string_lossy().into_owned();
    let path = std::env::current_exe().ok().filter(|_| invoked.contains('/'));
    path.map_or(invoked, |path| path.display().to_string())
}
