//! The operator's changes to an array's members.

use anyhow::{Context, bail, ensure};
use raidcore::array::{Existing, Health, IoError, ManageError, MemberState};

use super::Injection;
use super::Volume;
use super::open_disks::Standing;
use crate::names::{self, Identity};

impl Volume {
    pub async fn fail(&self, members: &[String]) -> anyhow::Result<()> {
        let _changing = self.changing.lock().await;
        for name in self.resolve(members)? {
            self.array.fail(&name).await?;
            self.open_disks.set_standing(&name, Standing::Dismissed);
        }
        Ok(())
    }

    pub async fn remove(&self, members: &[String]) -> anyhow::Result<()> {
        let _changing = self.changing.lock().await;
        // The array lists neither a member that was never reached, nor one that was replaced.
        let (unlisted, held): (Vec<_>, Vec<_>) = members.iter().cloned().partition(|member| {
            self.find(member).is_none() && self.open_disks.holds(member, &Identity::of(member))
        });
        for name in self.resolve(&held)? {
            self.remove_one(&name).await?;
        }
        unlisted.iter().for_each(|name| self.open_disks.release(name));
        Ok(())
    }

    pub async fn add(&self, members: &[String], existing: Existing) -> anyhow::Result<()> {
        let _changing = self.changing.lock().await;
        names::ensure_distinct(members)?;
        for member in members {
            self.add_one(member, existing).await?;
        }
        Ok(())
    }

    /// Puts `successor`, or else a spare, in `member`'s place. An active member is copied first.
    pub async fn replace(
        &self,
        member: &str,
        successor: Option<&str>,
        existing: Existing,
    ) -> anyhow::Result<()> {
        let _changing = self.changing.lock().await;
        let (name, member) = self.find(member).with_context(|| self.unknown(member))?;
        match (member.state, successor) {
            (MemberState::Active, _) => {
                let spare = self.spare_for_replacement(successor, existing).await?;
                self.array.replace(&name, &spare).await?;
                self.open_disks.set_standing(&name, Standing::Dismissed);
                Ok(())
            }
            (MemberState::Faulty | MemberState::Stale, Some(successor)) => {
                // The new disk may have been put at the old one's path.
                let is_same_path = self.find(successor).is_some_and(|(found, _)| found == name);
                self.add_one(successor, existing).await?;
                if !is_same_path && let Err(error) = self.remove_one(&name).await {
                    tracing::warn!(member = ?name, "replaced, but not removed: {error}");
                }
                Ok(())
            }
            _ => Err(ManageError::NotReplaceable(name).into()),
        }
    }

    /// Gives `fault` to `members`, or with none to every disk.
    pub fn inject(&self, members: &[String], fault: Injection) -> anyhow::Result<()> {
        let inject = |name: &String| self.open_disks.with_emulated(name, |disk| disk.inject(fault));
        self.targets(members)?.iter().try_for_each(inject)
    }

    pub(super) fn targets(&self, members: &[String]) -> anyhow::Result<Vec<String>> {
        if members.is_empty() { Ok(self.member_names()) } else { self.resolve(members) }
    }

    pub(super) async fn add_one(&self, spelling: &str, existing: Existing) -> anyhow::Result<()> {
        use MemberState::{Faulty, Foreign, Stale};

        ensure!(!self.array.status().read_only, IoError::ReadOnly);
        self.close_departed();
        let name = match self.find(spelling) {
            None => spelling.to_owned(),
            Some((name, member)) if !matches!(member.state, Faulty | Stale | Foreign) => {
                bail!(ManageError::AlreadyMember(name));
            }
            Some((name, member)) => {
                if let Some(disk) =
                    self.open_disks.emulated(&name).filter(|_| member.state != Foreign)
                {
                    self.array.add(disk, existing).await?;
                    self.open_disks.set_standing(&name, Standing::Taken);
                    return Ok(());
                }
                self.open_disks.close_emulated(|held| held == name);
                if names::same_disk(&name, spelling) { name } else { spelling.to_owned() }
            }
        };
        let (disk, entry) = self.open_disks.open(&name).await?;
        self.array.add(disk, existing).await?;
        self.open_disks.keep(&name, entry);
        Ok(())
    }

    /// Frees the lock and the bay of each emulated disk that the array no longer lists, as after
    /// a replacement. The caller holds `changing`.
    pub(super) fn close_departed(&self) {
        if self.emulator().is_some() {
            let listed = self.member_names();
            self.open_disks.close_emulated(|name| !listed.iter().any(|listed| listed == name));
        }
    }

    pub(super) async fn remove_one(&self, name: &str) -> Result<(), ManageError> {
        self.array.remove(name).await?;
        self.open_disks.release(name);
        Ok(())
    }

    /// The name of the spare to copy to, which is added first if need be.
    async fn spare_for_replacement(
        &self,
        successor: Option<&str>,
        existing: Existing,
    ) -> anyhow::Result<String> {
        let status = self.array.status();
        let Some(successor) = successor else {
            let spare = status.members.into_iter().find(|m| m.state == MemberState::Spare);
            let spare = spare.and_then(|spare| spare.path);
            return spare.context("the array has no spare; name the new disk after the old one");
        };
        if self.find(successor).is_none_or(|(_, member)| member.state != MemberState::Spare) {
            ensure!(
                status.health == Health::Healthy,
                "the array is not healthy, and a new disk would go to its empty role; \
                 fill that with `raidd add` first"
            );
            self.add_one(successor, existing).await?;
        }
        Ok(self.find(successor).with_context(|| self.unknown(successor))?.0)
    }

    /// The array's names for `spellings`, so that one mistyped name changes nothing.
    fn resolve(&self, spellings: &[String]) -> anyhow::Result<Vec<String>> {
        let name = |spelling: &String| {
            self.find(spelling).map(|(name, _)| name).with_context(|| self.unknown(spelling))
        };
        spellings.iter().map(name).collect()
    }

    fn unknown(&self, spelling: &str) -> String {
        format!("{spelling} is not a member; the array has {}", self.member_names().join(", "))
    }

    fn member_names(&self) -> Vec<String> {
        self.array.status().members.into_iter().filter_map(|member| member.path).collect()
    }
}
