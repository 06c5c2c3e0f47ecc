//! `raidd serve`.

mod options;
mod rescue;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::sync::Arc;

pub(crate) use options::Options;
use raidcore::array::Assembly;
use uuid::Uuid;

use super::{output, parse};
use crate::config::{ArrayConfig, Config};
use crate::daemon::{ConfigSource, Daemon};
use crate::service::{host, runtime, signals, sockets};

/// Serve an array over NBD
///
/// Members may come in any order, and the array starts degraded if redundancy allows. SIGTERM
/// finishes the requests in flight, marks the array clean and exits 0.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Files, block devices, or nbd://, nbds:// and nbd+unix:// URIs
    #[arg(value_name = "MEMBER", required_unless_present = "config")]
    members: Vec<String>,
    /// Serve the arrays that this TOML file describes
    #[arg(long, value_name = "FILE", conflicts_with_all = ["members", "spare", "uuid", "name"])]
    config: Option<PathBuf>,
    /// Check the settings and exit, without opening a member or a socket
    #[arg(long)]
    check: bool,
    /// A disk to rebuild onto when a member is lost; may be repeated
    #[arg(long, value_name = "MEMBER")]
    spare: Vec<String>,
    /// Use only the disks of this array; a MEMBER may then be a directory to search
    #[arg(long, value_parser = parse::uuid)]
    uuid: Option<Uuid>,
    /// The export's name; it also answers to the empty name
    #[arg(long)]
    name: Option<String>,
    /// As a last resort, start an array that may return wrong data; first prints what may be lost
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    options: Options,
    #[command(flatten)]
    rescue: rescue::Options,
}

const EXAMPLES: &str = "Examples:
  raidd serve --control raidd.sock a.img b.img c.img
  raidd serve --read-only --run 'nbdcopy \"$uri\" volume.img' a.img b.img c.img
  raidd serve --config /etc/raidd/raidd.toml";

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let mut config = args.configure()?;
    if args.check {
        return check(&config);
    }
    let activated = host::prepare()?;
    let assembly = if args.force { Assembly::Forced } else { Assembly::Safe };
    let script = args.options.run.clone();
    runtime::block_on(async {
        let stop = signals::stop_requests()?;
        let scratch = script.as_ref().map(|_| sockets::private_directory()).transpose()?;
        let directory = scratch.as_ref().map(|scratch| scratch.path().to_owned());
        let complete = move |config: &mut Config| {
            directory.iter().for_each(|directory| use_private_sockets(config, directory));
        };
        complete(&mut config);
        let source = args.config.is_some().then(|| -> ConfigSource {
            Arc::new(move || {
                let mut config = args.configure()?;
                complete(&mut config);
                Ok(config)
            })
        });
        let daemon = Daemon::start_with(&config, source, assembly, activated).await?;
        let outcome = daemon.run(script.as_deref(), &stop).await;
        daemon.stop().await.and(outcome)
    })
}

impl Args {
    fn configure(&self) -> anyhow::Result<Config> {
        let mut config = match &self.config {
            Some(path) => Config::load(path)?,
            None => Config { arrays: vec![self.array()], ..Config::default() },
        };
        self.options.apply(&mut config);
        config.arrays.iter_mut().for_each(|array| self.rescue.apply(array));
        Ok(config)
    }

    fn array(&self) -> ArrayConfig {
        ArrayConfig {
            name: self.name.clone().unwrap_or_default(),
            members: self.members.clone(),
            spares: self.spare.clone(),
            uuid: self.uuid,
            ..ArrayConfig::default()
        }
    }
}

/// Puts the sockets that have not been named in `directory`.
pub(crate) fn use_private_sockets(config: &mut Config, directory: &Path) {
    if config.listen.is_none() {
        config.unix.get_or_insert_with(|| directory.join("nbd.sock"));
    }
    config.control.get_or_insert_with(|| directory.join("control.sock"));
}

fn check(config: &Config) -> anyhow::Result<ExitCode> {
    config.check()?;
    config.limits()?;
    config.load_tls()?;
    let mut table = output::Table::new(["ARRAY", "ACCESS", "MEMBERS", "SPARES"]);
    for array in &config.arrays {
        array.in_context(array.load_rig())?;
        array.in_context(crate::config::RescueMaps::load(&array.mapfiles))?;
        let access = if array.protects_members() { "read-only" } else { "read-write" };
        table.row([&array.name, access, &array.members.join(" "), &array.spares.join(" ")]);
    }
    output::print(table)?;
    Ok(ExitCode::SUCCESS)
}
