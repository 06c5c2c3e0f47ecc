//! Aimed faults, and errors that pass through a plain disk to its clients.

use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::{Context, ensure};
use emudisk::faults::{Aim, Fault, FaultyDisk};
use emudisk::store::NullDisk;
use parking_lot::RwLock;
use raidcore::disk::{Completion, Provision};
use raidcore::{Disk, SECTOR_BYTES};
use serde::{Deserialize, Serialize};

use super::{Injection, Volume};
use crate::clock;
use crate::export::{Gate, Op};
use crate::service::runtime;

/// The supervisor keeps a suspended array waiting for less than this.
const RESUME_PATIENCE: Duration = Duration::from_secs(10);
const RESUME_POLL: Duration = Duration::from_millis(20);

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct AimedFault {
    pub fault: Fault,
    pub aim: Aim,
    /// Whether it fails the clients' requests, and leaves the disk in the array.
    pub passes_through: bool,
}

impl Volume {
    /// Gives `fault` to `members`, or with none to every disk.
    pub(crate) async fn aim(&self, members: &[String], fault: &AimedFault) -> anyhow::Result<()> {
        let names = self.targets(members)?;
        if fault.fault == Fault::PowerOn {
            self.notice_outage().await;
            self.inject(&names, Injection::Fault(Fault::PowerOn))?;
            clock::timeout(RESUME_PATIENCE, self.resumed()).await;
            return Ok(());
        }
        let data_offset = fault.passes_through.then(|| self.plain_data_offset()).transpose()?;
        for name in &names {
            self.open_disks.with_emulated(name, |disk| disk.aim(fault, data_offset))?;
        }
        if fault.fault == Fault::PowerCut && fault.aim.start.is_none() && fault.aim.range.is_none()
        {
            self.notice_outage().await;
        }
        Ok(())
    }

    /// An idle array would not find out that a disk has lost its cache.
    async fn notice_outage(&self) {
        // It is meant to fail, and another fault may hang it.
        let array = self.array.clone();
        clock::timeout(RESUME_PATIENCE, tokio::spawn(async move { array.sync().await })).await;
    }

    async fn resumed(&self) {
        while self.array.status().suspended {
            clock::sleep(RESUME_POLL).await;
        }
    }

    /// Where the volume starts on its only disk.
    fn plain_data_offset(&self) -> anyhow::Result<u64> {
        let status = self.array.status();
        ensure!(
            status.raid_disks == 1,
            "--pass-through is for a plain disk: a RAID 0 of one member"
        );
        let offset = status.members.iter().find_map(|member| member.data_offset_bytes);
        offset.context("the disk is out of the array; clear its faults first")
    }

    /// What fails requests under `--pass-through`, if the disks are emulated.
    pub(crate) fn gate(&self) -> Option<Arc<dyn Gate>> {
        self.open_disks.pass_through().map(|gate| gate as _)
    }
}

/// The array retries a failed read and drops a disk that fails a write. So these faults are given
/// to a stand-in instead, which sees each request first and decides whether it fails.
#[derive(Default)]
pub(crate) struct PassThrough(RwLock<Option<StandIn>>);

struct StandIn {
    disk: FaultyDisk,
    data_offset: u64,
    /// The real disk's cache, which a failed flush must still drop.
    cache: Weak<FaultyDisk>,
}

impl PassThrough {
    pub(crate) fn aim(
        &self,
        fault: &AimedFault,
        data_offset: u64,
        cache: &Arc<FaultyDisk>,
        seed: u64,
    ) {
        let stand_in = || {
            let nothing = Arc::new(NullDisk::new("stand-in", u64::MAX));
            let disk = FaultyDisk::new(nothing, runtime::current(), seed);
            StandIn { disk, data_offset, cache: Arc::downgrade(cache) }
        };
        self.0.write().get_or_insert_with(stand_in).disk.aim(fault.fault, fault.aim.clone());
    }

    pub(crate) fn clear(&self) {
        *self.0.write() = None;
    }
}

impl Gate for PassThrough {
    fn admits(&self, op: Op, offset: u64, len: u32) -> bool {
        let Some(StandIn { disk, data_offset, cache }) = &*self.0.read() else { return true };
        // No array is as large as this, but the kernel's requests have not been checked yet.
        let offset = data_offset + offset.min(u64::MAX / 2);
        let start = offset - offset % SECTOR_BYTES;
        let sectors_len = (offset + u64::from(len)).next_multiple_of(SECTOR_BYTES) - start;
        let fails = |command: Completion<()>| matches!(command.try_now(), Ok(Err(_)));
        match op {
            Op::Flush if fails(disk.flush()) => {
                cache.upgrade().inspect(|cache| cache.drop_cache());
                false
            }
            _ if len == 0 => true,
            Op::Read => !fails(disk.read(start, sectors_len as usize).then(|read| read.map(drop))),
            Op::Write | Op::WriteZeroes | Op::Trim => {
                !fails(disk.zero(start, sectors_len, Provision::Release))
            }
            Op::Flush | Op::Cache | Op::BlockStatus => true,
        }
    }
}
