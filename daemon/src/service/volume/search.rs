//! Finding an array's members by its UUID. Disks are only read, and never locked.

use std::path::Path;

use anyhow::Context;
use futures_util::{StreamExt, stream};
use raidcore::Array;
use uuid::Uuid;

use crate::disks::{self, Access};
use crate::names;
use crate::nbd::client::is_uri;
use crate::service::member;

const PROBES_AT_ONCE: usize = 16;

/// Those of `places` that belong to the array, each once. A directory stands for its entries.
/// A remote export that does not answer is kept, since it may yet come back.
pub async fn members_of(uuid: Uuid, places: &[String]) -> anyhow::Result<Vec<String>> {
    let mut candidates = Vec::new();
    for place in places {
        candidates.extend(entries(place).with_context(|| format!("cannot list {place}"))?);
    }
    let probe = async |name: String| match identify(&name).await {
        Ok(found) => (found == Some(uuid)).then_some(name),
        Err(error) if places.contains(&name) => {
            tracing::warn!("not searched: {error:#}");
            is_uri(&name).then_some(name)
        }
        Err(_) => None,
    };
    let found: Vec<_> =
        stream::iter(candidates).map(probe).buffered(PROBES_AT_ONCE).collect().await;
    let mut members: Vec<String> = Vec::new();
    for name in found.into_iter().flatten() {
        if !members.iter().any(|member| names::same_disk(member, &name)) {
            members.push(name);
        }
    }
    anyhow::ensure!(
        !members.is_empty(),
        "no readable disk among {} belongs to the array {uuid}; check the UUID and the paths",
        places.join(", ")
    );
    Ok(members)
}

/// The array that a disk belongs to.
pub async fn identify(name: &str) -> anyhow::Result<Option<Uuid>> {
    let opened = member::open(name, disks::Options::new(Access::Observe)).await?;
    Ok(Array::identify(&opened.disk).await)
}

fn entries(place: &str) -> std::io::Result<Vec<String>> {
    if !Path::new(place).is_dir() {
        return Ok(vec![place.to_owned()]);
    }
    let mut entries = Vec::new();
    for entry in std::fs::read_dir(place)? {
        entries.extend(entry?.path().into_os_string().into_string());
    }
    entries.sort();
    Ok(entries)
}
