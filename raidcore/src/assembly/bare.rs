//! Assembling disks that have no superblocks, in a shape that the caller gives.

use std::sync::Arc;

use uuid::Uuid;

use super::Description;
use super::lay_out::bare_layout;
use super::survey::Survey;
use crate::consistency::{Intent, Volume};
use crate::format::superblock::{Side, Superblock};
use crate::layout::{LayoutError, Shape};
use crate::member::{ALL_STRIPES, Member, Members, Roster};
use crate::options::{Access, Consistency, OpenOptions};
use crate::sched::Scheduler;
use crate::stripe::{Stripes, Trust};
use crate::{Disk, Runtime};

/// A volume over `disks` in role order, with no metadata.
pub(crate) fn bare(
    shape: Shape,
    disks: Vec<Option<Arc<dyn Disk>>>,
    mut options: OpenOptions,
    runtime: Runtime,
) -> Result<(Volume, Description), LayoutError> {
    let geometry = shape.geometry;
    if disks.len() != geometry.members {
        return Err(LayoutError::MemberCount(geometry.level, disks.len()));
    }
    let mut roster = Roster::vacant(bare_layout(shape, &disks)?);
    if shape.is_scattered() {
        options.access = Access::ReadOnly;
    }
    let scheduler = Arc::new(Scheduler::new(runtime.clone(), options.scheduler));
    for (seat, disk) in roster.seats.iter_mut().zip(disks) {
        let member = |disk| Member::new(disk, &Superblock::default(), None, &scheduler, &runtime);
        seat.holder = disk.map(member).map(Arc::new);
    }
    let (members, _) = Members::new(runtime, options, scheduler, roster);
    let stripes = Stripes::new(Arc::new(members), Side::Wide, Trust::new(None, ALL_STRIPES, None));
    let description = Description {
        name: String::new(),
        uuid: Uuid::nil(),
        consistency: Consistency::None,
        created_unix_seconds: 0,
        format: None,
        risks: Vec::new(),
        is_raid0_in_reshape: false,
        survey: Survey::default(),
        run: 0,
        found_stamp: 0,
        found_run: 0,
    };
    Ok((Volume::new(stripes, None, Intent::new(None), None, Arc::default()), description))
}
