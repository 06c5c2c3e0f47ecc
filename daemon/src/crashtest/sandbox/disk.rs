//! An image as a disk, and a disk as an export.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use raidcore::array::OpenOptions;
use raidcore::disk::{Completion, Content, DiskError, DiskInfo, Durability, Provision, Run};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, Disk, Payload, SECTOR_BYTES};

use crate::crashtest::history::MAX_DATA_BYTES;
use crate::crashtest::image::{Image, Sectors};
use crate::export::Export;
use crate::service::runtime;

/// A setup's data and a workload's.
const MAX_STORED_BYTES: u64 = 2 * MAX_DATA_BYTES;

pub(crate) struct ImageDisk {
    info: DiskInfo,
    image: Mutex<Image>,
}

impl ImageDisk {
    pub(crate) fn new(image: Image) -> Self {
        let info = DiskInfo::in_memory("volume", image.sectors() * SECTOR_BYTES);
        Self { info, image: Mutex::new(image) }
    }

    pub(crate) fn snapshot(&self) -> Image {
        self.image.lock().clone()
    }
}

/// Serves `disk` as it is. With chunks of one sector, a trim zeroes all that it covers.
pub(crate) fn export(disk: Arc<dyn Disk>) -> Export {
    let mut options = OpenOptions::default();
    // Memory never hangs, but a busy host can make it seem to.
    (options.read_deadline, options.write_deadline) = (Duration::MAX, Duration::MAX);
    let geometry = Geometry::new(Level::Raid0, 1, SECTOR_BYTES);
    let array = Array::bare(geometry, vec![Some(disk)], options, runtime::current());
    Export::new("", array.expect("the volume has at least one sector"))
}

fn sectors(offset: u64, len: u64) -> Sectors {
    offset / SECTOR_BYTES..(offset + len) / SECTOR_BYTES
}

impl Disk for ImageDisk {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        Completion::ready(Ok(self.snapshot().read(&sectors(offset, len as u64)).into()))
    }

    fn write(&self, offset: u64, data: Payload, _: Durability) -> Completion<()> {
        let mut image = self.image.lock();
        if image.stored_bytes() > MAX_STORED_BYTES {
            let full = format!("it holds more than {} GiB", MAX_STORED_BYTES >> 30);
            return Completion::ready(Err(DiskError::from(io::Error::other(full))));
        }
        image.write(offset / SECTOR_BYTES, &data.into_bytes());
        Completion::ready(Ok(()))
    }

    fn zero(&self, offset: u64, len: u64, _: Provision) -> Completion<()> {
        self.image.lock().zero(&sectors(offset, len));
        Completion::ready(Ok(()))
    }

    fn flush(&self) -> Completion<()> {
        Completion::ready(Ok(()))
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        let (image, sectors) = (self.snapshot(), sectors(offset, len));
        let (content, end) = match image.find(Content::Data, &sectors) {
            Some(first) if first == sectors.start => {
                (Content::Data, image.find(Content::Hole, &sectors))
            }
            first => (Content::Hole, first),
        };
        let len = (end.unwrap_or(sectors.end) - sectors.start) * SECTOR_BYTES;
        Completion::ready(Ok(Run { len, content }))
    }

    fn knows_holes(&self) -> bool {
        true
    }
}
