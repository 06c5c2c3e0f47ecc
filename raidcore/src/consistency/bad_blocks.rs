//! Listing blocks that hold no valid data, and unlisting them once they do.

use super::Volume;
use crate::error::IoError;
use crate::member::{Places, Writes};
use crate::metadata::{Edit, Overflow};
use crate::options::safeguard::Barrier;

impl Volume {
    /// Redundancy that a crash has left in doubt cannot stand in for a member.
    fn overflow(&self) -> Overflow {
        let trust = &self.stripes.trust;
        let is_exposed = trust.exposed_bytes(&self.members().roster().layout) > 0;
        if is_exposed || trust.may_lag() { Overflow::Refuse } else { Overflow::Drop }
    }

    /// Durably lists locked `places` as bad.
    pub(crate) async fn list_as_bad(&self, places: &Places<'_>) -> Result<(), IoError> {
        let Some(mut editor) = self.edit_metadata().await else {
            places
                .iter()
                .for_each(|(m, range)| m.edit_bad_blocks(|list| list.insert(m.on_disk(range))));
            return Ok(());
        };
        editor.apply(Edit::ListAsBad(places, self.overflow())).await
    }

    /// Unlists whatever finished `writes` have covered.
    #[inline]
    pub(crate) async fn unlist_rewritten(&self, writes: &Writes<'_>) -> Result<(), IoError> {
        let written = writes.0.iter().map(|write| (write.member, write.change.range()));
        let places: Vec<_> = written.filter(|(member, range)| member.lists_as_bad(range)).collect();
        if places.is_empty() { Ok(()) } else { Box::pin(self.unlist(&places)).await }
    }

    /// Durably unlists locked `places`, which have been rewritten.
    pub(crate) async fn unlist(&self, places: &Places<'_>) -> Result<(), IoError> {
        self.flush_members(Barrier::InPlace).await?;
        // A reshape can leave a list even on a RAID 0.
        let Some(metadata) = self.any_metadata() else {
            places
                .iter()
                .for_each(|(m, range)| m.edit_bad_blocks(|list| list.remove(&m.on_disk(range))));
            return Ok(());
        };
        metadata.lock(self.members()).await.apply(Edit::Unlist(places, self.overflow())).await
    }
}
