//! `raidd create`.

use std::process::ExitCode;
use std::sync::Arc;

use raidcore::array::{Access, Consistency, CreateOptions, Existing, Status};
use raidcore::layout::{Geometry, Layout, Level, Placement};
use raidcore::{Array, Disk};
use tokio_util::sync::CancellationToken;
use uuid::Uuid;

use super::new_files::NewFiles;
use super::output::{self, quote_path};
use super::{offline, parse, status};
use crate::disks;
use crate::names::{self, Identity};
use crate::service::{member, runtime, signals};

/// Create an array, in Linux md's format
///
/// On blank sparse files it is instant. On other members it waits for the redundancy to be
/// computed. A member that holds anything that `blkid -p` would name is refused. If it fails, no
/// member is changed.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    /// Files, block devices or NBD URIs, in the order of their roles
    #[arg(value_name = "MEMBER", required = true)]
    members: Vec<String>,
    /// The RAID level: 0, 1, 4, 5, 6 or 10
    #[arg(long, default_value = "5")]
    level: Level,
    /// The striping unit, a power of two of at least 4K (see `raidd advise`)
    #[arg(long, value_name = "SIZE", default_value = "64K", value_parser = parse::size)]
    chunk: u64,
    /// How parity rotates in RAID 5 and 6: {left,right}-{symmetric,asymmetric}
    #[arg(long, default_value = "left-symmetric")]
    layout: Placement,
    /// What keeps redundancy right across a crash: journal or bitmap [default: journal]
    ///
    /// The journal survives a crash and lost members together, and keeps checksums. The bitmap is
    /// md's, and survives either but not both at once.
    #[arg(long, value_name = "KIND")]
    consistency: Option<Consistency>,
    /// Make the members that do not exist, as sparse files of this size
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    member_size: Option<u64>,
    /// The array's name in its superblocks
    #[arg(long, default_value = "raidd")]
    name: String,
    /// The on-disk format; 1 is for an array that raidd 0.1 must be able to open [default: 2]
    #[arg(long, value_name = "N")]
    format: Option<u32>,
    /// Destroy whatever the members hold
    #[arg(long)]
    force: bool,
    /// Leave the resync to `raidd serve`, which runs it in the background
    #[arg(long)]
    no_wait: bool,
    /// Print the new array's status as JSON
    #[arg(long)]
    json: bool,
}

const EXAMPLES: &str = "Examples:
  raidd create --member-size 256M a.img b.img c.img
  raidd create --level 6 --chunk 256K /dev/sdb /dev/sdc /dev/sdd /dev/sde";

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    runtime::block_on(async {
        // From the start, so that a signal leaves no array half made.
        let stop = signals::stop_requests()?;
        let disks = create(&args).await?;
        let runtime = runtime::current();
        let needs_resync = Array::examine(&disks, &runtime).await?.needs_resync;
        let resynced =
            if needs_resync && !args.no_wait { resync(&disks, &stop).await } else { Ok(()) };
        // The array exists however its resync went.
        let status = Array::examine(&disks, &runtime).await?;
        output::report(args.json, &status, || next_steps(&status, &args.members))?;
        resynced.map(|()| ExitCode::SUCCESS)
    })
}

async fn create(args: &Args) -> anyhow::Result<Vec<Arc<dyn Disk>>> {
    let options = args.options()?;
    names::ensure_distinct(&args.members)?;
    let files = NewFiles::make(&args.members, args.member_size)?;
    let disks = member::open_all(&args.members, disks::Access::ReadWrite).await?;
    Array::create(&disks, &options, &runtime::current()).await?;
    files.keep();
    Ok(disks)
}

async fn resync(disks: &[Arc<dyn Disk>], stop: &CancellationToken) -> anyhow::Result<()> {
    output::note("The members are not blank, so a resync is needed. Ctrl-C leaves it to `serve`.");
    offline::with_array(disks.to_vec(), Access::ReadWrite, stop, async |array| {
        anyhow::ensure!(!array.status().needs_resync, "the resync stopped; see `raidd status`");
        Ok(())
    })
    .await
}

impl Args {
    fn options(&self) -> anyhow::Result<CreateOptions> {
        anyhow::ensure!(
            !self.members.iter().any(|name| name == names::EMPTY_ROLE),
            "`missing` stands for an empty role, and raidd creates only complete arrays; name a \
             sparse file in its place (--member-size makes it) and leave that out when you serve. \
             For a file called missing, write ./missing"
        );
        let mut geometry = Geometry::new(self.level, self.members.len(), self.chunk);
        geometry.placement = self.layout;
        // An impossible shape is refused before any file is made.
        Layout::new(geometry, self.chunk.saturating_mul(2))?;
        anyhow::ensure!(
            matches!(self.level, Level::Raid5 | Level::Raid6)
                || self.layout == Placement::default(),
            "only RAID 5 and 6 have a choice of --layout; leave it out for {}",
            self.level
        );
        let mut options = CreateOptions::new(geometry, random_uuid());
        options.name = self.name.clone();
        options.consistency = self.consistency.unwrap_or(options.consistency);
        options.format_version = self.format.unwrap_or(options.format_version);
        options.existing = if self.force { Existing::Overwrite } else { Existing::Refuse };
        Ok(options)
    }
}

pub(crate) fn random_uuid() -> Uuid {
    uuid::Builder::from_random_bytes(rand::random()).into_uuid()
}

fn next_steps(status: &Status, members: &[String]) -> String {
    let mut text = format!("Created {}: {}.\n", status.uuid, status::shape(status));
    if status.needs_resync {
        text += "It has no redundancy until the resync, which `serve` runs, has finished.\n";
    }
    if members.iter().any(|name| matches!(Identity::of(name), Identity::Device(_))) {
        text +=
            "\nTo keep Linux md from taking the members, add this line to /etc/mdadm/mdadm.conf\n";
        text +=
            &format!("and update the initramfs:\n  ARRAY <ignore> UUID={}\n", md_uuid(status.uuid));
    }
    let members: Vec<_> = members.iter().map(quote_path).collect();
    text + &format!("\nTo serve it:\n  raidd serve --control raidd.sock {}", members.join(" "))
}

/// As mdadm writes it: four groups of eight digits.
fn md_uuid(uuid: Uuid) -> String {
    let digits = uuid.simple().to_string();
    [0, 8, 16, 24].map(|start| &digits[start..start + 8]).join(":")
}
