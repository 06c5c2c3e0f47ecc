//! Finding an array's members by its UUID. Disks are only read, and never locked.

use anyhow::Context;
use futures_util::{StreamExt, stream};
use raidcore::Array;
use raidcore::array::{Assembly, OpenOptions};
use uuid::Uuid;

use crate::config::{ArrayConfig, RescueMaps};
use crate::disks::{self, Access};
use crate::images::{ShortImages, find_arrays, members_in};
use crate::names;
use crate::nbd::client::is_uri;
use crate::service::{member, runtime};
use crate::text::{name_of, path_of};

const PROBES_AT_ONCE: usize = 16;

/// The disks and partitions among `config.members` that belong to the array, or to the arrays that
/// it is made of, each once. A directory stands for its entries. A remote export that does not
/// answer is kept, since it may yet come back.
pub(crate) async fn members_of(uuid: Uuid, config: &ArrayConfig) -> anyhow::Result<Vec<String>> {
    let (places, maps) = (&config.members, RescueMaps::load(&config.mapfiles)?);
    let mut candidates = Vec::new();
    for place in places {
        candidates.extend(entries(place).with_context(|| format!("cannot list {place}"))?);
    }
    let short = if config.protects_members() { ShortImages::Extend } else { ShortImages::Leave };
    let probe = async |name: String| {
        let members =
            async { anyhow::Ok(members_in(&member::observe(&name, &maps).await?, short).await?) };
        (members.await, name)
    };
    let mut probes = stream::iter(candidates).map(probe).buffered(PROBES_AT_ONCE);
    let (mut found, mut others) = (Vec::new(), Vec::new());
    while let Some((members, name)) = probes.next().await {
        match members {
            Ok(members) => {
                for member in members {
                    if member.array == uuid {
                        found.push(member.disk.info().name.clone());
                    } else if config.protects_members() {
                        others.push(member);
                    }
                }
            }
            Err(error) if places.contains(&name) => {
                tracing::warn!("not searched: {error:#}");
                found.extend(is_uri(&name).then_some(name));
            }
            Err(_) => {}
        }
    }
    // This only finds them. Whether they are safe to start is decided when they are started.
    let mut options = OpenOptions::default();
    options.assembly = Assembly::Forced;
    let stacked = find_arrays(others, &options, &runtime::current()).await;
    found.extend(stacked.into_iter().filter(|it| it.uuid == uuid).flat_map(|it| it.sources));
    let mut members: Vec<String> = Vec::new();
    for name in found {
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
pub(crate) async fn identify(name: &str) -> anyhow::Result<Option<Uuid>> {
    let opened = member::open(name, disks::Options::new(Access::Observe)).await?;
    Ok(Array::identify(&opened.disk).await)
}

fn entries(place: &str) -> std::io::Result<Vec<String>> {
    if !path_of(place).is_dir() {
        return Ok(vec![place.to_owned()]);
    }
    let mut entries = Vec::new();
    for entry in std::fs::read_dir(path_of(place))? {
        entries.push(name_of(entry?.path()));
    }
    entries.sort();
    Ok(entries)
}
