//! What puts an array's data at risk although every member works.

use std::sync::Arc;
use std::time::Duration;

use raidcore::array::MemberState::{Active, Rebuilding, Replacing};
use serde::{Deserialize, Serialize};
use tokio_util::sync::CancellationToken;

use super::Volume;
use crate::names::Identity;
use crate::text::printable;

const LOOK_INTERVAL: Duration = Duration::from_secs(2);

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Warning {
    /// Scripts depend on these names.
    pub kind: String,
    pub text: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub member: Option<String>,
}

impl Volume {
    /// Keeps the warnings up to date, and logs each new one, until `stop`.
    pub(crate) async fn watch_for_risks(self: Arc<Self>, stop: CancellationToken) {
        loop {
            // Looking at a path can hang.
            let volume = self.clone();
            let found = tokio::task::spawn_blocking(move || volume.find_warnings()).await;
            let found = found.unwrap_or_default();
            let known = std::mem::replace(&mut *self.warnings.lock(), found.clone());
            for warning in found.iter().filter(|warning| !known.contains(warning)) {
                tracing::warn!("{}", printable(&warning.text));
            }
            if stop.run_until_cancelled(tokio::time::sleep(LOOK_INTERVAL)).await.is_none() {
                return;
            }
        }
    }

    fn find_warnings(&self) -> Vec<Warning> {
        let status = self.array.status();
        let working =
            status.members.iter().filter(|it| matches!(it.state, Active | Rebuilding | Replacing));
        let warn = |name: &String| {
            let (kind, what) = match Identity::of(name) {
                Identity::Remote(_) if status.read_only || self.open_disks.can_flush(name) => {
                    return None;
                }
                Identity::Remote(_) => (
                    "cannot-flush",
                    "offers neither FLUSH nor FUA, so a power cut there can lose flushed writes; \
                     turn them on in its server",
                ),
                identity if self.open_disks.holds(name, &identity) => return None,
                _ => (
                    "member-moved",
                    "has been deleted, renamed or replaced. If it was deleted, its data lasts only \
                     until the next write or stop: replace it, or copy the array out now",
                ),
            };
            Some(Warning {
                kind: kind.to_owned(),
                text: format!("{name} {what}"),
                member: Some(name.clone()),
            })
        };
        // A disk that is being added is listed a moment before it is recorded as open.
        let paths = working.filter_map(|member| member.path.as_ref());
        paths.filter(|name| self.open_disks.is_open(name)).filter_map(warn).collect()
    }
}
