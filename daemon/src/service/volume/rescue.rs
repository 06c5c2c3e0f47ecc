//! Opening an array whose members must not change: by a stated geometry, on top of other arrays,
//! or under an overlay.

use std::sync::Arc;

use anyhow::Context;
use futures_util::future::join_all;
use raidcore::array::{Access, OpenError, OpenOptions};
use raidcore::{Array, Disk};

use crate::config::ArrayConfig;
use crate::images::{Overlay, ShortImages, find_arrays, members_within_patience};
use crate::names::{self, EMPTY_ROLE};
use crate::service::runtime;
use crate::text::{path_of, quote_path};

/// Opens the array that `disks` make. `roles` are the members as they were given.
pub(crate) async fn open(
    config: &ArrayConfig,
    roles: &[String],
    disks: Vec<Arc<dyn Disk>>,
    options: OpenOptions,
) -> anyhow::Result<Array> {
    if let Some(geometry) = &config.geometry {
        let holder = |role: &String| {
            let name = names::absolute(role).ok()?;
            disks.iter().find(|disk| disk.info().name == name).cloned()
        };
        let disks: Vec<_> = roles.iter().map(holder).collect();
        return geometry.open(&disks, options, runtime::current());
    }
    let top = if config.protects_members() { top(config, &disks, &options).await } else { None };
    match Array::open(top.unwrap_or(disks), options, runtime::current()).await {
        Err(error @ (OpenError::NoMembers(_) | OpenError::MixedArrays(..))) => {
            let disks = roles.iter().filter(|role| *role != EMPTY_ROLE).map(quote_path);
            let disks = disks.collect::<Vec<_>>().join(" ");
            anyhow::bail!("{error}\n`raidd scan {disks}` says what they hold, and writes nothing")
        }
        opened => Ok(opened?),
    }
}

/// The members of the array that is asked for, if that is made of the arrays on `disks`.
async fn top(
    config: &ArrayConfig,
    disks: &[Arc<dyn Disk>],
    options: &OpenOptions,
) -> Option<Vec<Arc<dyn Disk>>> {
    let found = disks.iter().map(|disk| members_within_patience(disk, ShortImages::Leave));
    let members: Vec<_> = join_all(found).await.into_iter().flatten().flatten().collect();
    let wanted = config.uuid.or(members.first().map(|member| member.array))?;
    if members.iter().all(|member| member.array == wanted) {
        return None;
    }
    let count = members.len();
    let arrays = find_arrays(members, options, &runtime::current()).await;
    let mut arrays = arrays.into_iter();
    let top = match config.uuid {
        Some(uuid) => arrays.find(|array| array.uuid == uuid),
        None => arrays.find(|array| array.sources.len() == count),
    };
    top.map(|array| array.disks)
}

/// What clients are served: `array`, or the overlay on it.
pub(crate) async fn front(
    config: &ArrayConfig,
    roles: &[String],
    array: &Array,
) -> anyhow::Result<Array> {
    let Some(path) = &config.overlay else {
        if config.protects_members() && !config.read_only {
            tracing::info!("the array is read-only; to try writes, add --overlay FILE");
        }
        return Ok(array.clone());
    };
    // Images are moved from one directory to another far more often than they are renamed.
    let file_name = |role: &String| path_of(role).file_name().map(crate::text::name_of);
    let identity = match &config.geometry {
        Some(geometry) => {
            format!(
                "{geometry} {}",
                roles.iter().filter_map(file_name).collect::<Vec<_>>().join("/")
            )
        }
        None => array.status().uuid.to_string(),
    };
    let access = if config.read_only { Access::ReadOnly } else { Access::ReadWrite };
    let front = Overlay::cover(array, &identity, path, access, runtime::current()).await;
    let front = front.context("cannot start the array")?;
    tracing::info!(overlay = ?path, "the members are only read");
    Ok(front)
}
