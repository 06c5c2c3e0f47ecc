//! The edits that begin a reshape, move it on and end it.

use std::sync::Arc;

use super::edit::Draft;

use crate::format::bitmap::Bitmap;
use crate::format::superblock::{FAULTY, Superblock};
use crate::layout::Layout;
use crate::member::{ALL_STRIPES, Member, Seat};
use crate::{Role, SECTOR_BYTES};

/// Another shape for the array. The members must be assembled afresh once it is stored.
pub(crate) struct Relabel {
    /// Only its shape counts.
    pub superblock: Superblock,
    pub layout: Layout,
    /// By role. Spares among them leave the spares.
    pub holders: Vec<Option<Arc<Member>>>,
    /// A spare that takes a role below this has yet to be filled. One at or above it has nothing to lack.
    pub former_roles: usize,
    pub bitmap: Option<Bitmap>,
}

impl Draft {
    pub(super) fn relabel(&mut self, relabel: Relabel) {
        let Relabel { superblock, layout, holders, former_roles, bitmap } = relabel;
        let (stored, roster) = (&mut self.stored, &mut self.roster);
        let before = stored.superblock.clone();
        stored.superblock.take_shape_of(&superblock);
        stored.area = stored.area.map(|area| area.following(&before, &stored.superblock));
        let is_role = |entry: &&mut u16| u32::from(**entry) < before.raid_disks;
        stored.superblock.roles.iter_mut().filter(is_role).for_each(|entry| *entry = FAULTY);
        stored.bitmap = bitmap;
        stored.notes.newcomers.retain(|newcomer| newcomer.role.0 < holders.len());
        for (role, member) in
            holders.iter().enumerate().filter_map(|(role, it)| Some((Role(role), it.as_ref()?)))
        {
            let is_spare =
                roster.spares.extract_if(.., |spare| Arc::ptr_eq(spare, member)).count() > 0;
            if is_spare {
                stored.note_newcomer(role, member);
            }
            let label = stored.label_mut(member);
            label.has_current_bitmap = false;
            if is_spare && role.0 < former_roles {
                label.set_filled(&layout, role, 0);
                label.is_following = superblock.reshape.is_some();
            } else if std::mem::take(&mut label.is_following) {
                label.set_filled(&layout, role, ALL_STRIPES);
            }
        }
        roster.seats =
            holders.into_iter().map(|holder| Seat { holder, replacement: None }).collect();
        // Clients get a new size only from the next assembly.
        let layout = layout.cut_to(roster.layout.size_bytes());
        (roster.layout, roster.narrow_layout) = (Arc::new(layout), None);
        self.forbid_catching_up();
    }

    pub(super) fn advance(&mut self, position: u64, is_in_slots: bool) {
        let reshape = self.stored.superblock.reshape.as_mut().expect("a reshape is under way");
        (reshape.position_sector, reshape.is_in_slots) = (position / SECTOR_BYTES, is_in_slots);
        let layout = &self.roster.layout;
        for (role, member) in self.roster.seated() {
            let label = self.stored.label_mut(member);
            if label.is_following {
                label.set_filled(layout, role, position.div_ceil(layout.stripe_bytes()));
            }
        }
        self.forbid_catching_up();
    }

    /// The bitmap does not mark what a reshape writes.
    fn forbid_catching_up(&mut self) {
        let events = self.stored.superblock.events + 1;
        self.stored.bitmap.iter_mut().for_each(|bitmap| bitmap.header.events_cleared = events);
    }
}
