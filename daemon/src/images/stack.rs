//! Sorting members into arrays, among them arrays whose members are other arrays.

use raidcore::array::{Access, Health, OpenError, OpenOptions};
use raidcore::{Array, Runtime};
use uuid::Uuid;

use super::members::Member;
use super::{SharedDisk, ShortImages, VolumeDisk, members_in};

/// How many arrays may lie one on top of another.
const MAX_NESTING: usize = 4;

#[derive(Default)]
pub(crate) struct FoundArray {
    pub uuid: Uuid,
    pub disks: Vec<SharedDisk>,
    /// The names of the disks at the bottom of it all.
    pub sources: Vec<String>,
    /// Opened read-only. `None` before that has been tried with all of `disks`.
    opened: Option<Result<SharedDisk, OpenError>>,
    /// The arrays that have a member in its volume.
    pub holds: Vec<Uuid>,
    /// Whether it was opened by force, or an array under it was.
    pub is_forced: bool,
    rests_on_forced: bool,
}

impl FoundArray {
    pub(crate) fn volume(&self) -> Option<&SharedDisk> {
        self.opened.as_ref()?.as_ref().ok()
    }

    pub(crate) fn obstacle(&self) -> Option<&OpenError> {
        self.opened.as_ref()?.as_ref().err()
    }
}

/// Opens each array that `members` belong to, read-only, and goes on with the members in its volume.
pub(crate) async fn find_arrays(
    members: Vec<Member>,
    options: &OpenOptions,
    runtime: &Runtime,
) -> Vec<FoundArray> {
    let mut options = options.clone();
    options.access = Access::ReadOnly;
    let mut arrays = Vec::new();
    for member in members {
        let name = member.disk.info().name.clone();
        enlist(&mut arrays, member, &[name], false);
    }
    for _ in 0..MAX_NESTING {
        let mut above = Vec::new();
        for array in arrays.iter_mut().filter(|array| array.opened.is_none()) {
            let opened = Array::open(array.disks.clone(), options.clone(), runtime.clone()).await;
            let status = opened.as_ref().ok().map(Array::status);
            let is_forced =
                status.is_some_and(|it| it.health == Health::Failed || !it.risks.is_empty());
            array.is_forced = is_forced || array.rests_on_forced;
            array.opened = Some(opened.map(VolumeDisk::shared));
            let Some(volume) = array.volume() else { continue };
            let mut members = members_in(volume, ShortImages::Leave).await.unwrap_or_default();
            // An image of one of its own members is data.
            members.retain(|member| member.array != array.uuid);
            array.holds = members.iter().map(|member| member.array).collect();
            above.extend(
                members.into_iter().map(|member| (member, array.sources.clone(), array.is_forced)),
            );
        }
        for (member, sources, is_forced) in above {
            enlist(&mut arrays, member, &sources, is_forced);
        }
    }
    arrays
}

fn enlist(arrays: &mut Vec<FoundArray>, member: Member, sources: &[String], is_forced: bool) {
    let index = arrays.iter().position(|array| array.uuid == member.array).unwrap_or_else(|| {
        arrays.push(FoundArray { uuid: member.array, ..FoundArray::default() });
        arrays.len() - 1
    });
    let array = &mut arrays[index];
    // An array that was opened again, with more members, replaces its earlier self.
    array.disks.retain(|disk| disk.info().name != member.disk.info().name);
    array.disks.push(member.disk);
    array.sources.retain(|source| !sources.contains(source));
    array.sources.extend_from_slice(sources);
    array.rests_on_forced |= is_forced;
    array.opened = None;
}
