//! Deciding, from superblocks alone, which disks make up an array.

use super::probe::Probes;
use crate::Role;
use crate::error::OpenError;
use crate::format::superblock::{FAULTY, JOURNAL, SPARE, Superblock, feature};
use crate::layout::Shape;
use crate::status::Cause;

/// A disk's name, and its superblock or why it has none.
pub(super) type Claim<'a> = (&'a str, Result<&'a Superblock, &'a str>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Standing {
    Holder(Role),
    Replacement(Role),
    Spare,
    JournalDevice,
    Stale { role: Option<Role>, cause: Cause, reason: String },
    Foreign(String),
}

pub(super) struct Verdict {
    /// The index of the member whose superblock speaks for the array.
    pub reference: usize,
    pub shape: Shape,
    /// One for each claim.
    pub standings: Vec<Standing>,
}

impl Verdict {
    /// The superblock that speaks for the array.
    pub(crate) fn array<'a>(&self, probes: &'a Probes) -> &'a Superblock {
        &probes[self.reference].as_ref().expect("the reference has a superblock").superblock
    }
}

struct Member<'a> {
    index: usize,
    name: &'a str,
    superblock: &'a Superblock,
}

/// `is_restored` tells, by index, the superblocks that were put back from their copies.
pub(super) fn judge(
    claims: &[Claim<'_>],
    is_restored: impl Fn(usize) -> bool,
) -> Result<Verdict, OpenError> {
    let members = members_of_one_array(claims)?;
    let reference = freshest(&members, is_restored);
    let array = reference.superblock;

    let shape_of = |member: &Member<'_>| {
        let unsupported = |reason| OpenError::Unsupported { path: member.name.to_owned(), reason };
        member.superblock.shape().map_err(unsupported)
    };
    let shape = shape_of(reference)?;
    let mut standings: Vec<_> = claims.iter().map(foreign).collect();
    for member in &members {
        let mut standing = standing(member.superblock, array);
        if matches!(standing, Standing::Holder(_) | Standing::Replacement(_))
            && (shape_of(member)? != shape
                || member.superblock.reshape.is_some() != array.reshape.is_some()
                || standings.contains(&standing))
        {
            let reason = "its superblock contradicts the other members'".to_owned();
            standing = Standing::Stale { role: None, cause: Cause::Unfit, reason };
        }
        standings[member.index] = standing;
    }

    let is_current = |m: &&Member<'_>| {
        matches!(standings[m.index], Standing::Holder(_) | Standing::Replacement(_))
    };
    let (current, others): (Vec<_>, Vec<_>) = members.iter().partition(is_current);
    let current: Vec<_> = current
        .iter()
        .filter_map(|m| Some((m.superblock.number, m.superblock.own_role()?)))
        .collect();
    if let Some(rival) =
        others.iter().find(|other| has_run_apart(other.superblock, array, &current))
    {
        return Err(OpenError::SplitBrain(reference.name.to_owned(), rival.name.to_owned()));
    }
    fold_roles(&mut standings, array, shape.geometry.members);
    Ok(Verdict { reference: reference.index, shape, standings })
}

/// The index of the member whose superblock speaks for the array.
pub(super) fn reference(
    claims: &[Claim<'_>],
    is_restored: impl Fn(usize) -> bool,
) -> Result<usize, OpenError> {
    Ok(freshest(&members_of_one_array(claims)?, is_restored).index)
}

fn freshest<'m, 'a>(
    members: &'m [Member<'a>],
    is_restored: impl Fn(usize) -> bool,
) -> &'m Member<'a> {
    let agreeing = |one: &Member<'_>| {
        members.iter().filter(|m| m.superblock.roles == one.superblock.roles).count()
    };
    let rank = |m: &&Member<'_>| {
        // A copy is written first, so it may be of an update that no superblock ever had.
        let is_copy = is_restored(m.index);
        let events = m.superblock.events.saturating_sub(is_copy.into());
        let role = m.superblock.own_role().or(m.superblock.flagged_role_of(m.superblock.number));
        (role.is_some(), events, !is_copy, agreeing(m))
    };
    members.iter().rev().max_by_key(rank).expect("an array has a member")
}

/// Moves members from roles that have no seat to vacant ones. A current member has such a role
/// only in a mirror, where all roles are alike.
fn fold_roles(standings: &mut [Standing], array: &Superblock, seats: usize) {
    let mut vacant = (0..seats).filter(|&role| !array.roles.contains(&(role as u16))).map(Role);
    for standing in standings {
        match standing {
            Standing::Holder(role) | Standing::Replacement(role) if role.0 >= seats => {
                *standing = vacant.next().map_or(Standing::Spare, Standing::Holder);
            }
            Standing::Stale { role, .. } => *role = role.filter(|role| role.0 < seats),
            _ => {}
        }
    }
}

fn foreign((_, superblock): &Claim<'_>) -> Standing {
    Standing::Foreign(match superblock {
        Ok(other) => format!("it belongs to the array {:?} ({})", other.name(), other.array_uuid),
        Err(problem) => (*problem).to_owned(),
    })
}

/// The members of the array that has the most.
fn members_of_one_array<'a>(claims: &[Claim<'a>]) -> Result<Vec<Member<'a>>, OpenError> {
    let member = |(index, (name, found)): (usize, &Claim<'a>)| {
        Some(Member { index, name, superblock: found.ok()? })
    };
    let mut members: Vec<_> = claims.iter().enumerate().filter_map(member).collect();
    let size = |one: &Member<'_>| {
        members.iter().filter(|m| m.superblock.array_uuid == one.superblock.array_uuid).count()
    };
    let Some(largest) = members.iter().rev().max_by_key(|member| size(member)) else {
        let explain =
            |(name, found): &Claim<'_>| format!("{name}: {}", found.err().unwrap_or_default());
        return Err(OpenError::NoMembers(claims.iter().map(explain).collect()));
    };
    let uuid = largest.superblock.array_uuid;
    if let Some(rival) =
        members.iter().find(|m| m.superblock.array_uuid != uuid && size(m) == size(largest))
    {
        return Err(OpenError::MixedArrays(largest.name.to_owned(), rival.name.to_owned()));
    }
    members.retain(|member| member.superblock.array_uuid == uuid);
    let identity = |member: &Member<'_>| (member.superblock.device_uuid, member.superblock.number);
    for (position, member) in members.iter().enumerate() {
        if let Some(twin) =
            members[..position].iter().find(|other| identity(other) == identity(member))
        {
            return Err(OpenError::Duplicate(twin.name.to_owned(), member.name.to_owned()));
        }
    }
    Ok(members)
}

/// A member counts only if it and the array agree on its role, and it is at most one update behind.
fn standing(member: &Superblock, array: &Superblock) -> Standing {
    let behind = array.events.saturating_sub(member.events);
    let entry = |table: &Superblock| table.roles.get(member.number as usize).copied();
    let flagged_role = array.flagged_role_of(member.number).filter(|_| behind <= 1);
    match member.own_role().or(member.flagged_role_of(member.number)) {
        None if behind <= 1 && [member, array].map(entry) == [Some(JOURNAL); 2] => {
            Standing::JournalDevice
        }
        role @ Some(_) if role == flagged_role => {
            let reason = "its NAS has flagged it for an error".to_owned();
            Standing::Stale { role, cause: Cause::Flagged, reason }
        }
        None if entry(member).is_none_or(|entry| entry == SPARE) => Standing::Spare,
        role if member.is_retired => {
            let reason = "it was failed or replaced, and the array went on without it".to_owned();
            Standing::Stale { role, cause: Cause::Retired, reason }
        }
        Some(role) if behind <= 1 && array.role_of(member.number) == Some(role) => {
            if member.has(feature::REPLACEMENT) {
                Standing::Replacement(role)
            } else {
                Standing::Holder(role)
            }
        }
        role => {
            let reason = format!(
                "the array went on without it (it is at event {}, the array at {})",
                member.events, array.events
            );
            Standing::Stale { role, cause: Cause::Outdated, reason }
        }
    }
}

/// Whether a member was last written by an array that had written off the `current` members, given
/// by number and role. Event counts cannot tell: each side counts on its own.
pub(crate) fn has_run_apart(
    member: &Superblock,
    array: &Superblock,
    current: &[(u32, Role)],
) -> bool {
    // A third member that both count on, even an absent one, has seen the writes of both.
    let is_shared = |number: u32| {
        number != member.number
            && array.role_of(number).is_some_and(|role| member.role_of(number) == Some(role))
    };
    let has_written_off = |&(number, role): &(u32, Role)| {
        member.roles.get(number as usize) == Some(&FAULTY)
            || !member.roles.contains(&(role.0 as u16))
    };
    member.own_role().is_some()
        && !(0..array.roles.len() as u32).any(is_shared)
        && current.iter().any(has_written_off)
}

#[cfg(test)]
mod tests {
    use uuid::Uuid;

    use super::*;
    use crate::layout::{Geometry, Level};

    fn mirror_member(number: u32, events: u64, roles: &[u16]) -> Superblock {
        let device_uuid = Uuid::from_u128(number.into());
        let mut superblock = Superblock {
            number,
            events,
            device_uuid,
            roles: roles.to_vec(),
            ..Superblock::default()
        };
        superblock.set_geometry(&Geometry::new(Level::Raid1, 2, 4096));
        superblock
    }

    fn judge_pair(a: &Superblock, b: &Superblock) -> Result<Vec<Standing>, OpenError> {
        judge(&[("a", Ok(a)), ("b", Ok(b))], |_| false).map(|verdict| verdict.standings)
    }

    #[test]
    fn one_behind_is_current_and_two_behind_is_stale() {
        let fresh = mirror_member(0, 9, &[0, 1]);
        assert_eq!(
            judge_pair(&fresh, &mirror_member(1, 8, &[0, 1])).unwrap()[1],
            Standing::Holder(Role(1))
        );
        assert!(matches!(
            judge_pair(&fresh, &mirror_member(1, 7, &[0, 1])).unwrap()[1],
            Standing::Stale { .. }
        ));
    }

    #[test]
    fn a_restored_copy_that_is_one_ahead_does_not_speak_for_the_array() {
        let [copy, intact] = [mirror_member(0, 9, &[0, FAULTY]), mirror_member(1, 8, &[0, 1])];
        let verdict = judge(&[("a", Ok(&copy)), ("b", Ok(&intact))], |index| index == 0).unwrap();
        assert_eq!(verdict.standings, [0, 1].map(|role| Standing::Holder(Role(role))));
    }

    #[test]
    fn a_spare_is_not_given_a_role_by_the_others() {
        let standings = judge_pair(
            &mirror_member(0, 9, &[0, FAULTY, 1]),
            &mirror_member(2, 8, &[0, FAULTY, SPARE]),
        );
        assert_eq!(standings.unwrap()[1], Standing::Spare);
    }

    #[test]
    fn a_member_that_left_before_another_came_is_only_stale() {
        let mut three_way =
            [mirror_member(3, 11, &[FAULTY, 1, FAULTY, 0]), mirror_member(2, 6, &[FAULTY, 1, 2])];
        three_way.iter_mut().for_each(|superblock| superblock.raid_disks = 3);
        let standings = judge_pair(&three_way[0], &three_way[1]).unwrap();
        assert!(matches!(standings[1], Standing::Stale { .. }));
    }

    #[test]
    fn halves_that_ran_apart_are_refused_whatever_their_counts() {
        for events in [3, 8, 9, 10, 50] {
            let verdict = judge_pair(
                &mirror_member(0, 9, &[0, FAULTY]),
                &mirror_member(1, events, &[SPARE, 1]),
            );
            assert!(matches!(verdict, Err(OpenError::SplitBrain(..))), "{events}");
        }
    }
}
