//! `raidd reshape`.

mod text;

use std::process::ExitCode;
use std::sync::Arc;

use anyhow::{bail, ensure};
use emudisk::rig::Rig;
use raidcore::array::{Access, MemberState, Reshape, Status};
use raidcore::layout::Level;
use raidcore::{Array, Disk};
pub(super) use text::outline;
use tokio_util::sync::CancellationToken;

use super::manage::absolute;
use super::new_files::NewFiles;
use super::status::Report;
use super::target::{self, ServedOrStopped};
use super::{offline, output, parse};
use crate::control::Client;
use crate::control::protocol::{Command, Prospect, ReshapeOrder};
use crate::service::signals::stop_requests;
use crate::service::{member, runtime};
use crate::{disks, names};

const REMINDER: &str =
    "List the new disk among the members whenever you serve the array from now on.";

/// Add members, or change the level or the chunk, keeping the data
///
/// It first says what will happen. A served array stays in use, and a reshape goes on by itself
/// after a restart or a crash. With nothing to change, it waits for the one that is under way.
#[derive(Debug, clap::Args)]
#[command(after_help = EXAMPLES)]
pub(crate) struct Args {
    #[command(flatten)]
    target: ServedOrStopped,
    /// A new member, or a spare that is to become one; may be repeated
    #[arg(long, value_name = "DISK")]
    add: Vec<String>,
    /// If a new member does not exist, make it as a sparse file of this size
    #[arg(long, value_name = "SIZE", value_parser = parse::size, requires = "add")]
    member_size: Option<u64>,
    /// The new level: 5 for a RAID 1, or 6 for a RAID 5
    #[arg(long)]
    level: Option<Level>,
    /// The new chunk, a power of two of at least 4K (see `raidd advise`)
    #[arg(long, value_name = "SIZE", value_parser = parse::size)]
    chunk: Option<u64>,
    /// Leave a RAID 1 with this many copies. Empty roles go first, and then the last members
    #[arg(long, value_name = "N")]
    copies: Option<usize>,
    /// Only say what would happen
    #[arg(long, conflicts_with = "wait")]
    dry_run: bool,
    /// Predict the time for this built-in rig or rig file [default: the daemon's]
    #[arg(long)]
    rig: Option<String>,
    /// Destroy whatever the new members hold, and accept a risk that would be refused
    #[arg(long)]
    force: bool,
    /// Wait for the end and show the progress, as is the default on members
    #[arg(long)]
    wait: bool,
    /// Print the resulting status as JSON, or with --dry-run the plan
    #[arg(long)]
    json: bool,
}

const EXAMPLES: &str = "Examples:
  raidd reshape --add d.img --member-size 256M --wait --control raidd.sock
  raidd reshape --level 6 --add /dev/sde --dry-run --control raidd.sock
  raidd reshape --chunk 256K a.img b.img c.img";

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let order = ReshapeOrder {
        add: absolute(&args.add)?,
        level: args.level,
        chunk_bytes: args.chunk,
        copies: args.copies,
        force: args.force,
    };
    names::ensure_distinct(&[&args.target.members[..], &order.add].concat())?;
    let report = match args.target.client() {
        Some(client) => args.while_served(client, order)?,
        None => runtime::block_on(args.while_stopped(order))?,
    };
    let Some(report) = report else { return Ok(ExitCode::SUCCESS) };
    report.print(args.json)?;
    let has_waited = args.wait || args.target.client().is_none();
    if let Some(reshape) = report.status().reshape.as_ref().filter(|_| has_waited) {
        let why = reshape
            .hindrance
            .map_or("too many members have failed".to_owned(), |it| it.to_string());
        bail!("the reshape has not finished: {why}");
    }
    Ok(ExitCode::SUCCESS)
}

fn changes_nothing(order: &ReshapeOrder) -> bool {
    order.add.is_empty() && (order.level, order.chunk_bytes, order.copies) == (None, None, None)
}

fn has_role(status: &Status, name: &str) -> bool {
    let mut working = status
        .members
        .iter()
        .filter(|it| matches!(it.state, MemberState::Active | MemberState::Rebuilding));
    working.any(|member| member.path.as_ref().is_some_and(|path| names::same_disk(path, name)))
}

/// Whether the reshape that is under way does all that `order` asks.
fn is_under_way(order: &ReshapeOrder, status: &Status) -> bool {
    status.reshape.as_ref().is_some_and(|reshape| {
        order.level.is_none_or(|level| level == reshape.to.level)
            && order.chunk_bytes.is_none_or(|bytes| bytes == reshape.to.chunk_bytes)
            && order.copies.is_none()
            && order.add.iter().all(|name| has_role(status, name))
    })
}

impl Args {
    fn tell(&self, mut prospect: Prospect) -> anyhow::Result<()> {
        if let Some(name) = &self.rig {
            prospect = Prospect::new(
                prospect.plan,
                Some(&Rig::load(name)?),
                prospect.sync_bytes_per_second,
            );
        }
        if self.json && !self.dry_run {
            output::note(text::prospect(&prospect));
            return Ok(());
        }
        output::report(self.json, &prospect, || text::prospect(&prospect))
    }

    fn while_served(
        &self,
        client: Client<'_>,
        order: ReshapeOrder,
    ) -> anyhow::Result<Option<Report>> {
        let is_waiting = changes_nothing(&order)
            && !self.dry_run
            && client.status()?.iter().any(|it| it.status.reshape.is_some());
        if !is_waiting {
            let files = NewFiles::make(&order.add, self.member_size)?;
            self.tell(client.call(Command::Reshape { order: order.clone(), dry_run: true })?)?;
            if self.dry_run {
                return Ok(None);
            }
            let outcome =
                client.call::<Prospect>(Command::Reshape { order: order.clone(), dry_run: false });
            // If the daemon has gone, the array may count on them.
            let arrays = client.status().ok();
            let mut paths = arrays
                .iter()
                .flatten()
                .flat_map(|array| &array.status.members)
                .filter_map(|it| it.path.as_ref());
            let is_any_taken = arrays.is_none()
                || paths.any(|path| order.add.iter().any(|name| names::same_disk(path, name)));
            files.keep_if(|_| is_any_taken);
            outcome?;
            order.add.first().into_iter().for_each(|_| output::note(REMINDER));
        }
        let Ok([array]) = <[_; 1]>::try_from(client.status()?) else {
            bail!("the daemon has several arrays; choose one with --array");
        };
        let array = if self.wait { target::settle(client, &array)? } else { array };
        Ok(Some(Report::of_served(array, client)))
    }

    async fn while_stopped(&self, order: ReshapeOrder) -> anyhow::Result<Option<Report>> {
        let (members, stop) = (&self.target.members, stop_requests()?);
        let files = NewFiles::make(&order.add, self.member_size)?;
        let all = [&members[..], &order.add].concat();
        // The same command again goes on with what an interruption has left.
        if !self.dry_run
            && offline::examine(&all).await.is_ok_and(|status| is_under_way(&order, &status))
        {
            let disks = offline::lock(&all, Access::ReadWrite).await?;
            offline::with_array(disks, Access::ReadWrite, &stop, async |_| Ok(())).await?;
            return Ok(Some(Report::of_stopped(offline::examine(&all).await?)));
        }
        let only_shrinks = order.copies.is_some() && order.add.is_empty();
        let disks = match only_shrinks {
            true => member::find_all(members, disks::Access::ReadWrite).await?,
            false => offline::lock(members, Access::ReadWrite).await?,
        };
        let request = order
            .request(member::open_all(&order.add, disks::Access::ReadWrite).await?, Vec::new());
        let leaving = self.plan_stopped(&disks, &request, &stop).await?;
        if self.dry_run {
            return Ok(None);
        }
        files.keep();
        order.add.first().into_iter().for_each(|_| output::note(REMINDER));
        offline::with_array(disks, Access::ReadWrite, &stop, async |array| {
            array.reshape(request).await?;
            array.settled().await;
            Ok(())
        })
        .await?;
        let staying: Vec<_> = all
            .into_iter()
            .filter(|name| !leaving.iter().any(|it| names::same_disk(it, name)))
            .collect();
        Ok(Some(Report::of_stopped(offline::examine(&staying).await?)))
    }

    /// Tells the plan, from an array that is only read. Returns the members that leave.
    async fn plan_stopped(
        &self,
        disks: &[Arc<dyn Disk>],
        request: &Reshape,
        stop: &CancellationToken,
    ) -> anyhow::Result<Vec<String>> {
        let status = Array::examine(disks, &runtime::current()).await?;
        if let Some(reason) = status.read_only_reason {
            bail!("the array cannot be reshaped: {reason}");
        }
        ensure!(
            !status.needs_resync,
            "the array needs a resync first; serve it until `raidd status --wait` returns"
        );
        let plan = offline::with_array(disks.to_vec(), Access::ReadOnly, stop, async |array| {
            Ok(array.plan_reshape(request).await?)
        })
        .await?;
        let leaving = plan.leaving.clone();
        self.tell(Prospect::new(plan, None, None)).map(|()| leaving)
    }
}
