//! Reading what a disk says of itself. Nothing here writes.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::future::OptionFuture;

use crate::buffer::is_zero;
use crate::disk::{Completion, DiskError};
use crate::format::bad_blocks::{BadBlocks, LOG_SECTORS};
use crate::format::space::bad_log;
use crate::format::stamp::Stamp;
use crate::format::superblock::{
    self, DecodeError, RESHAPE_EPOCH, SPACE_BYTES, Superblock, Version, feature, v0_90,
};
use crate::format::{BLOCK_BYTES, area, signature};
use crate::{Disk, Runtime, SECTOR_BYTES};

const RETRY_PAUSES: [Duration; 2] = [Duration::from_millis(20), Duration::from_millis(200)];

/// A disk that is not yet a member, with a deadline on every command.
#[derive(Clone)]
pub(crate) struct Candidate {
    pub disk: Arc<dyn Disk>,
    deadline: Option<(Runtime, Duration)>,
    /// Its name, which lives until its last command has ended, however late.
    pub life: Arc<str>,
}

/// For each disk, its metadata or why it has none.
pub(super) type Probes = [Result<Probe, String>];

/// The metadata of an md member.
pub(crate) struct Probe {
    pub superblock: Superblock,
    /// Our area's header, if it belongs to this very member.
    pub header: Option<area::Header>,
    /// The version of our area, if a later raidd wrote it.
    pub newer_area_version: Option<u32>,
    /// `None` if the list cannot be read, so that no block can be trusted.
    pub bad_blocks: Option<BadBlocks>,
    pub stamp: Stamped,
    /// Whether a journal has sealed it, and a read that failed has kept its header or its stamp from us.
    pub has_unread_area: bool,
    /// The superblock as it is stored, if assembly has given it the array's new shape.
    pub unshaped: Option<Superblock>,
}

pub(crate) enum Stamped {
    With(Box<Stamp>),
    Never,
    /// Its stamp is damaged, or it has no place for one.
    Unknown,
    Unreadable,
}

impl Probe {
    pub(crate) fn is_sealed(&self, epoch: u64) -> bool {
        self.unshaped.as_ref().unwrap_or(&self.superblock).is_sealed(epoch)
    }

    /// Whether its superblock has been put back from the copy, and not updated since.
    pub(crate) fn is_restored(&self) -> bool {
        let is_sealed_so =
            |own: &area::Header| self.is_sealed(area::restored_epoch(own.area.epoch));
        self.header.as_ref().is_some_and(is_sealed_so)
    }
}

impl Candidate {
    pub(crate) fn new(disk: Arc<dyn Disk>, runtime: &Runtime, deadline: Duration) -> Self {
        Self { deadline: Some((runtime.clone(), deadline)), ..Self::patient(&disk) }
    }

    /// For a caller that has no clock, and bounds its own wait.
    pub(crate) fn patient(disk: &Arc<dyn Disk>) -> Self {
        Self { disk: disk.clone(), deadline: None, life: disk.info().name.as_str().into() }
    }

    pub(crate) fn name(&self) -> &str {
        &self.disk.info().name
    }

    pub(crate) fn size_bytes(&self) -> u64 {
        self.disk.info().size_bytes
    }

    pub(crate) async fn wait<T: Send + 'static>(
        &self,
        command: Completion<T>,
    ) -> Result<T, DiskError> {
        match (command.try_now(), &self.deadline) {
            (Ok(result), _) => result,
            (Err(pending), None) => pending.await,
            (Err(mut pending), Some((runtime, limit))) => {
                runtime.timeout(*limit, &mut pending).await.unwrap_or_else(|| {
                    let life = self.life.clone();
                    runtime.spawn(async move { drop((pending.await, life)) });
                    Err(DiskError::TimedOut)
                })
            }
        }
    }

    pub(crate) async fn read(&self, range: Range<u64>) -> Result<Bytes, DiskError> {
        if range.is_empty() {
            return Ok(Bytes::new());
        } else if range.end > self.size_bytes() {
            return Err(std::io::Error::from(std::io::ErrorKind::UnexpectedEof).into());
        }
        let read = || self.wait(self.disk.read(range.start, (range.end - range.start) as usize));
        let mut result = read().await;
        // One failed read must not cost the array a member.
        for pause in RETRY_PAUSES {
            if let (Err(DiskError::Io(_)), Some((runtime, _))) = (&result, &self.deadline) {
                runtime.sleep(pause).await;
                result = read().await;
            }
        }
        result
    }

    /// The member's metadata, or why there is none.
    pub(crate) async fn probe(&self) -> Result<Probe, String> {
        let (found, problem) = self.superblocks().await;
        let headers = if found.is_empty() { Vec::new() } else { self.headers().await };
        let header_of = |superblock: &Superblock| {
            let is_its_own = |header: &&area::Header| {
                let copy = &header.superblock;
                (copy.array_uuid, copy.device_uuid)
                    == (superblock.array_uuid, superblock.device_uuid)
            };
            headers
                .iter()
                .flatten()
                .filter(is_its_own)
                .max_by_key(|header| header.generation)
                .cloned()
        };
        // A client can write what looks like a superblock into the data; it cannot fake our area.
        // That of an array within this one mostly claims more than the disk has.
        let rank = |superblock: &Superblock| {
            let data_end = superblock.data_sector.saturating_add(superblock.data_sectors);
            let fits = data_end <= self.size_bytes() / SECTOR_BYTES;
            let is_v1 = superblock.version == Version::V1;
            (header_of(superblock).is_some(), fits, is_v1, superblock.created % (1 << 40))
        };
        let superblock = found.into_iter().max_by_key(rank).ok_or(problem)?;
        let header = header_of(&superblock);
        let newer_area_version = headers.iter().find_map(|found| match *found {
            Err(area::DecodeError::Newer { version, array_uuid, is_intact }) => {
                // One copy may have rotted into a higher version, but not both into the same.
                let is_credible = is_intact || headers.len() > 1 && headers[0] == headers[1];
                (array_uuid == superblock.array_uuid && is_credible).then_some(version)
            }
            _ => None,
        });
        let bad_blocks = self.bad_blocks(&superblock).await;
        let stamp = self.stamp(&superblock, header.as_ref()).await;
        let lacks_header = header.is_none() && headers.len() < area::HEADER_OFFSETS.len();
        let has_unread_area = superblock.has_seal()
            && !superblock.is_sealed(RESHAPE_EPOCH)
            && (lacks_header || matches!(stamp, Stamped::Unreadable));
        Ok(Probe {
            superblock,
            header,
            newer_area_version,
            bad_blocks,
            stamp,
            has_unread_area,
            unshaped: None,
        })
    }

    async fn stamp(&self, superblock: &Superblock, header: Option<&area::Header>) -> Stamped {
        let place = area::STAMP_OFFSET..area::JOURNAL_OFFSET;
        // Anywhere else, a client could write what looks like one.
        let is_ours = superblock.own_sector == superblock::V1_2_SECTOR
            && superblock.data_sector >= place.end / SECTOR_BYTES;
        let block = match OptionFuture::from(is_ours.then(|| self.read(place))).await {
            Some(Ok(block)) => block,
            Some(Err(_)) => return Stamped::Unreadable,
            None => return Stamped::Unknown,
        };
        match Stamp::decode(&block).filter(|stamp| stamp.array_uuid == superblock.array_uuid) {
            Some(stamp) => Stamped::With(Box::new(stamp)),
            None if is_zero(&block) && header.is_some_and(|h| !h.is_stamped) => Stamped::Never,
            None => Stamped::Unknown,
        }
    }

    /// Every valid superblock, and what to say if there is none.
    async fn superblocks(&self) -> (Vec<Superblock>, String) {
        let (mut found, mut problem) = (Vec::new(), DecodeError::Absent.to_string());
        let v0_90_sector = v0_90::sector(self.size_bytes()).filter(|&sector| sector > 0);
        for sector in superblock::candidate_sectors(self.size_bytes()).chain(v0_90_sector) {
            let start = sector * SECTOR_BYTES;
            let decode = |bytes: Bytes| match v0_90_sector {
                Some(own_sector) if own_sector == sector => v0_90::decode(&bytes, sector),
                _ => Superblock::decode(&bytes),
            };
            match self.read(start..start + SPACE_BYTES).await.map(decode) {
                Ok(Ok(superblock)) if superblock.own_sector == sector => found.push(superblock),
                Ok(Err(error @ DecodeError::Damaged)) => problem = error.to_string(),
                Ok(_) => {}
                Err(error @ DiskError::Io(_)) => problem = format!("it cannot be read: {error}"),
                Err(error) => return (Vec::new(), format!("it cannot be read: {error}")),
            }
        }
        (found, problem)
    }

    pub(crate) async fn headers(&self) -> Vec<Result<area::Header, area::DecodeError>> {
        let mut headers = Vec::new();
        for offset in area::HEADER_OFFSETS {
            let block = self.read(offset..offset + BLOCK_BYTES).await;
            headers.extend(block.ok().map(|block| area::Header::decode(&block)));
        }
        headers
    }

    async fn bad_blocks(&self, superblock: &Superblock) -> Option<BadBlocks> {
        if !superblock.has(feature::BAD_BLOCKS) {
            return Some(BadBlocks::default());
        }
        let log = bad_log(superblock).filter(|_| superblock.bad_log_sectors <= LOG_SECTORS)?;
        BadBlocks::decode(&self.read(log).await.ok()?, superblock.bad_log_shift)
    }

    /// The parts near the two ends of the disk where signatures lie.
    pub(crate) fn ends(&self) -> Vec<Range<u64>> {
        signature::ranges(self.size_bytes())
    }

    /// Names what the disk holds, from those of its ends that can be read.
    pub(crate) async fn recognise(&self) -> Option<&'static str> {
        let mut samples = Vec::new();
        for range in self.ends() {
            samples.extend(self.read(range.clone()).await.ok().map(|bytes| (range.start, bytes)));
        }
        signature::recognise(&samples, self.size_bytes())
    }

    /// Names whatever the disk holds that someone might miss.
    pub(crate) async fn contents(&self) -> Result<Option<String>, DiskError> {
        let mut samples = Vec::new();
        for range in self.ends() {
            samples.push((range.start, self.read(range).await?));
        }
        Ok(match self.probe().await {
            Ok(Probe { superblock, .. }) => Some(format!(
                "a member of the md array {:?} ({})",
                superblock.name(),
                superblock.array_uuid
            )),
            Err(problem) if problem == DecodeError::Damaged.to_string() => {
                Some("an md member with a damaged superblock".to_owned())
            }
            Err(_) => signature::recognise(&samples, self.size_bytes()).map(str::to_owned),
        })
    }
}
