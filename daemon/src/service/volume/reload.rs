//! Following a changed list of members and spares while the array runs.

use anyhow::ensure;
use raidcore::array::MemberState::Spare;

use super::{Volume, search};
use crate::config::ArrayConfig;
use crate::export::Writers;
use crate::names;

impl Volume {
    /// Refuses a list of members that would start another array, or none.
    pub(crate) async fn check_members(&self, new: &ArrayConfig) -> anyhow::Result<()> {
        if new.uuid.is_some() || new.members == self.config().members {
            return Ok(());
        }
        let uuid = self.array.status().uuid;
        for name in self.unknown_members(new) {
            ensure!(
                search::identify(&name).await? == Some(uuid),
                "{name} is not a member of this array; `raidd add` it first, or list it in `spares`"
            );
        }
        Ok(())
    }

    /// Takes in the members and spares that `new` has more, and lets go of the idle spares that it
    /// lacks. A member leaves only on the operator's command.
    pub(crate) async fn adopt(&self, new: &ArrayConfig) {
        let _changing = self.changing.lock().await;
        if new.uuid.is_none() {
            self.unknown_members(new).iter().for_each(|name| self.open_disks.keep_unreached(name));
        }
        let old = std::mem::replace(&mut *self.config.lock(), new.clone());
        self.clients.set_writers(Writers::of(new.single_writer));
        if new.protects_members() {
            return;
        }
        let is_kept = |spare: &&String| {
            new.spares.iter().chain(&new.members).any(|name| names::same_disk(name, spare))
        };
        for spare in old.spares.iter().filter(|spare| !is_kept(spare)) {
            if let Some((name, _)) = self.find(spare).filter(|(_, member)| member.state == Spare)
                && let Err(error) = self.remove_one(&name).await
            {
                tracing::warn!(member = ?name, "the spare stays: {error}");
            }
        }
        // One that was listed before may have been failed since, on purpose.
        let added = new.spares.iter().filter(|spare| !old.spares.contains(spare));
        self.add_spares(&added.cloned().collect::<Vec<_>>()).await;
    }

    /// Those that `new` lists and that neither the array nor its settings do.
    fn unknown_members(&self, new: &ArrayConfig) -> Vec<String> {
        let (old, mut members) = (self.config(), names::without_empty_roles(&new.members));
        members.retain(|name| !old.members.contains(name) && self.find(name).is_none());
        members
    }
}
