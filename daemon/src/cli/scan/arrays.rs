//! The arrays that superblocks tell of.

use std::time::Duration;

use anyhow::Context;
use futures_util::{StreamExt, stream};
use raidcore::Array;
use raidcore::array::{Assembly, Health, OpenError, OpenOptions, Status};
use serde::Serialize;
use uuid::Uuid;

use super::contents::{self, Contents};
use super::line;
use super::places::{Place, Places};
use crate::cli::output::{self, Table, word};
use crate::cli::status;
use crate::images::{FoundArray, Member, ShortImages, find_arrays, members_in};
use crate::service::{member, runtime};

const DISKS_AT_ONCE: usize = 16;
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Serialize)]
pub(crate) struct Report {
    arrays: Vec<ArrayReport>,
    /// What there is to say of single disks.
    notes: Vec<Note>,
}

#[derive(Serialize)]
struct ArrayReport {
    #[serde(flatten)]
    condition: Condition,
    /// Why it does not open, even by force.
    obstacle: Option<String>,
    command: Option<String>,
    #[serde(flatten)]
    contents: Contents,
}

#[derive(Serialize)]
#[serde(untagged)]
enum Condition {
    Known(Box<Status>),
    /// Its members contradict each other, or use something that cannot be served.
    Unknown {
        uuid: Uuid,
        level: (),
        metadata: (),
        health: Health,
        members: Vec<Note>,
    },
}

#[derive(Serialize)]
struct Note {
    path: String,
    #[serde(skip_serializing_if = "String::is_empty")]
    text: String,
}

impl Report {
    pub(crate) async fn of(places: &Places) -> anyhow::Result<Self> {
        let note = |(path, text): (String, String)| Note { path, text };
        let (mut members, mut notes) = (Vec::new(), places.unlisted.clone());
        let looks = places.disks.iter().map(|place| async move {
            (place, crate::clock::timeout(PATIENCE, look(place, places)).await)
        });
        let mut looks = stream::iter(looks).buffered(DISKS_AT_ONCE);
        while let Some((place, look)) = looks.next().await {
            match look.context("it does not answer").flatten() {
                Ok((found, remarks)) => {
                    members.extend(found);
                    notes.extend(remarks.into_iter().map(|text| (place.name.clone(), text)));
                }
                Err(error) if member::is_host_exhausted(&error) => {
                    return Err(error.context(member::HOST_EXHAUSTED));
                }
                Err(error) => notes.push((place.name.clone(), format!("{error:#}"))),
            }
        }
        notes.extend(drop_copies(&mut members, places).await);
        let mut options = OpenOptions::default();
        options.assembly = Assembly::Forced;
        let found = find_arrays(members, &options, &runtime::current()).await;
        let mut arrays = Vec::new();
        for array in &found {
            let is_stacked = found.iter().any(|other| other.holds.contains(&array.uuid));
            let mut options = Vec::from_iter(array.is_forced.then(|| "--force".to_owned()));
            options.extend(is_stacked.then(|| format!("--uuid {}", array.uuid)));
            let command = array.volume().map(|_| places.command(&options, &array.sources));
            arrays.push(ArrayReport::new(array, command).await);
        }
        Ok(Self { arrays, notes: notes.into_iter().map(note).collect() })
    }

    pub(crate) fn has_answer(&self) -> bool {
        !self.arrays.is_empty()
    }

    pub(crate) fn text(&self) -> String {
        let mut parts: Vec<_> = self.arrays.iter().map(ArrayReport::text).collect();
        let note = |Note { path, text }: &Note| {
            let named = if text.contains(path) { text.clone() } else { format!("{path}: {text}") };
            output::printable(&named) + "\n"
        };
        parts.extend((!self.notes.is_empty()).then(|| self.notes.iter().map(note).collect()));
        if self.arrays.is_empty() {
            let advice =
                "If the superblocks are gone, give one array's disks to `raidd scan --guess`.";
            parts.push(format!("No md array was found. {advice}"));
        }
        parts.join("\n")
    }
}

/// The members on a disk, and what else there is to say of it.
async fn look(place: &Place, places: &Places) -> anyhow::Result<(Vec<Member>, Vec<String>)> {
    let disk = member::observe(&place.name, &places.maps).await?;
    let members = members_in(&disk, ShortImages::Extend).await?;
    let mut remarks = Vec::new();
    if let Some((file, map)) = places.maps.of(&place.name) {
        let missing = output::bytes(map.missing_bytes());
        remarks.push(format!("{missing} of it was not read, by the map {}", file.display()));
    }
    for member in members.iter().filter(|member| member.lacking_bytes > 0) {
        let (name, lacking) = (&member.disk.info().name, output::bytes(member.lacking_bytes));
        remarks.push(format!("{name} ends {lacking} early; that part counts as unreadable"));
    }
    if members.is_empty() {
        let holds = contents::describe(&disk).await.map(|it| format!("no md member, but {it}"));
        remarks.extend(holds.or(place.is_named.then(|| "no md member".to_owned())));
    }
    Ok((members, remarks))
}

/// Keeps the most complete of the copies of each member, and says which were left out.
async fn drop_copies(members: &mut Vec<Member>, places: &Places) -> Vec<(String, String)> {
    let mut notes = Vec::new();
    let arrays: std::collections::BTreeSet<_> = members.iter().map(|it| it.array).collect();
    for uuid in arrays {
        loop {
            let own = || members.iter().filter(|member| member.array == uuid);
            let disks: Vec<_> = own().map(|member| member.disk.clone()).collect();
            let examined = Array::examine(&disks, &runtime::current()).await;
            let Err(OpenError::Duplicate(first, second)) = examined else { break };
            let missing_bytes = |name: &String| {
                let member = own().find(|member| member.disk.info().name == *name);
                let unread = places.maps.of(name).map_or(0, |(_, map)| map.missing_bytes());
                unread.max(member.map_or(0, |member| member.lacking_bytes))
            };
            let mut pair = [first, second];
            pair.sort_by_key(missing_bytes);
            let [kept, dropped] = pair;
            members.retain(|member| member.disk.info().name != dropped);
            notes.push((dropped, format!("left out, as a copy of {kept}")));
        }
    }
    notes
}

impl ArrayReport {
    async fn new(array: &FoundArray, command: Option<String>) -> Self {
        let status = Array::examine(&array.disks, &runtime::current()).await.ok();
        let unknown = || {
            let note = |path: &String| Note { path: path.clone(), text: String::new() };
            let (uuid, members) = (array.uuid, array.sources.iter().map(note).collect());
            Condition::Unknown { uuid, level: (), metadata: (), health: Health::Failed, members }
        };
        let contents = match (array.volume(), array.holds.first()) {
            (Some(_), Some(uuid)) => Contents {
                holds: Some(format!("a member of the md array {uuid}")),
                next_step: Some("open that array in its place".to_owned()),
            },
            (Some(volume), None) => Contents::of(volume).await,
            (None, _) => Contents::default(),
        };
        Self {
            condition: status.map_or_else(unknown, |status| Condition::Known(status.into())),
            obstacle: array.obstacle().map(OpenError::to_string),
            command,
            contents,
        }
    }

    fn text(&self) -> String {
        let mut table = Table::new(["ROLE", "MEMBER", "STATE", ""]);
        let mut text = match &self.condition {
            Condition::Known(status) => {
                for member in &status.members {
                    let role = member.role.map(|role| role.to_string());
                    let cells = [
                        role,
                        member.path.clone(),
                        Some(word(member.state)),
                        member.reason.clone(),
                    ];
                    table.row(cells.map(Option::unwrap_or_default));
                }
                let metadata = status.metadata.as_deref().unwrap_or("unknown");
                let risks = status.risks.iter().map(|risk| line("risk", &risk.to_string()));
                line("array", &format!("{} ({})", status.name, status.uuid))
                    + &line("health", &word(status.health))
                    + &line("shape", &format!("{}, metadata {metadata}", status::shape(status)))
                    + &risks.collect::<String>()
            }
            Condition::Unknown { uuid, members, .. } => {
                members.iter().for_each(|member| table.row(["", &member.path]));
                line("array", &uuid.to_string())
            }
        };
        text.extend(self.obstacle.iter().map(|obstacle| line("trouble", obstacle)));
        text.extend(self.command.iter().map(|command| line("open", command)));
        format!("{text}{}\n{table}", self.contents.text())
    }
}
