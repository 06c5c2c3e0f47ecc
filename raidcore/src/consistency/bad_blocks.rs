//! Listing blocks that hold no valid data, and unlisting them once they do.

use std::ops::Range;
use std::sync::Arc;

use super::{Barrier, Volume};
use crate::array::IoError;
use crate::format::bad_blocks::BadBlocks;
use crate::member::{Member, Writes};

/// Ranges of members' data areas.
type Places<'m> = [(&'m Arc<Member>, Range<u64>)];

impl Volume {
    /// Durably lists locked `places` as bad.
    pub async fn list_as_bad(&self, places: &Places<'_>) -> Result<(), IoError> {
        self.edit_lists(places, BadBlocks::insert).await
    }

    /// Unlists whatever finished `writes` have covered.
    #[inline]
    pub async fn unlist_rewritten(&self, writes: &Writes<'_>) -> Result<(), IoError> {
        let written = writes.0.iter().map(|write| (write.member, write.change.range()));
        let places: Vec<_> = written.filter(|(member, range)| member.lists_as_bad(range)).collect();
        if places.is_empty() { Ok(()) } else { Box::pin(self.unlist(&places)).await }
    }

    /// Durably unlists locked `places`, which have been rewritten.
    pub async fn unlist(&self, places: &Places<'_>) -> Result<(), IoError> {
        self.flush_members(Barrier::InPlace).await?;
        self.edit_lists(places, |list, range| list.remove(&range)).await
    }

    async fn edit_lists(
        &self,
        places: &Places<'_>,
        edit: fn(&mut BadBlocks, Range<u64>),
    ) -> Result<(), IoError> {
        let members = &self.stripes.members;
        let state = match &self.metadata {
            Some(metadata) => Some(metadata.lock().await),
            None => None,
        };
        for (member, range) in places {
            let mut list = member.bad_blocks();
            edit(&mut list, member.on_disk(range));
            let mut label = member.label.lock();
            let superblock = &label.superblock;
            let log_sectors =
                if superblock.bad_log_offset == 0 { 0 } else { superblock.bad_log_sectors };
            if state.is_some() && list.encode(log_sectors, superblock.bad_log_shift).is_none() {
                members.fail(member, "it has more bad blocks than its list can hold");
            }
            label.has_unwritten_bad_blocks = true;
            member.set_bad_blocks(list);
        }
        match state {
            Some(mut state) => state.commit(members).await,
            None => Ok(()),
        }
    }
}
