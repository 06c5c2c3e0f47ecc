//! A steady load for the demo. It comes in over NBD, so that the monitor sees it as any client's.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::try_join_all;
use raidcore::Disk;
use raidcore::disk::{DiskError, Durability};
use rand::{Rng, SeedableRng};

use super::member;
use crate::disks::{self, Access};

const STREAMS: u64 = 4;
const REQUEST_BYTES: usize = 64 << 10;
const MIXED_WRITE_SHARE: f64 = 0.3;

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Load {
    /// Random reads, which leave your data alone
    Read,
    /// Random reads and writes, which overwrite it
    Mixed,
}

impl Load {
    /// Keeps the export at `uri` busy until it fails or this is dropped.
    pub async fn apply(self, uri: &str, seed: u64) -> anyhow::Result<()> {
        let access = if self == Self::Read { Access::ReadOnly } else { Access::ReadWrite };
        let export = member::open(uri, disks::Options::new(access)).await?.disk;
        try_join_all((0..STREAMS).map(|index| self.stream(&export, seed.wrapping_add(index))))
            .await?;
        Ok(())
    }

    async fn stream(self, export: &Arc<dyn Disk>, seed: u64) -> Result<(), DiskError> {
        let mut random = rand::rngs::StdRng::seed_from_u64(seed);
        let blocks = export.info().size_bytes / REQUEST_BYTES as u64;
        let data: Bytes = (0..REQUEST_BYTES).map(|_| random.random::<u8>()).collect();
        loop {
            let offset = random.random_range(0..blocks) * REQUEST_BYTES as u64;
            if self == Self::Mixed && random.random_bool(MIXED_WRITE_SHARE) {
                export.write(offset, data.clone().into(), Durability::Cached).await?;
            } else {
                export.read(offset, REQUEST_BYTES).await?;
            }
        }
    }
}
