//! What a volume reports, and the faults that it can be given.

use std::collections::BTreeMap;

use emudisk::faults::Fault;
use raidcore::array::{DamageList, Status};
use serde::{Deserialize, Serialize};

use crate::export::ClientStatus;
use crate::health::{self, Assessment, Notice, Signs, Source};

/// An array's status, with what only the daemon knows.
#[derive(Debug, Serialize, Deserialize)]
pub struct ArrayStatus {
    /// The name that NBD clients ask for.
    pub export: String,
    #[serde(flatten)]
    pub status: Status,
    /// By member, the faults injected since the last `clear`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub injected_faults: BTreeMap<String, Vec<String>>,
    #[serde(default)]
    pub clients: Vec<ClientStatus>,
    #[serde(flatten)]
    pub signs: Signs,
    /// What the latest scrub found.
    #[serde(flatten)]
    pub damage: DamageList,
}

impl ArrayStatus {
    pub(crate) fn assess(&self, source: Source) -> Assessment {
        health::assess(&self.status, &self.signs, source)
    }

    /// Its notices, and then its warnings.
    pub(crate) fn all_notices(&self) -> Vec<Notice> {
        let assessment = self.assess(Source::Daemon { socket: None, export: &self.export });
        [assessment.notices, self.signs.warnings.clone()].concat()
    }
}

impl From<Status> for ArrayStatus {
    fn from(status: Status) -> Self {
        Self {
            export: String::new(),
            status,
            injected_faults: BTreeMap::new(),
            clients: Vec::new(),
            signs: Signs::default(),
            damage: DamageList::default(),
        }
    }
}

/// Something to do to an emulated disk.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Injection {
    Fault(Fault),
    /// The drive's mechanism takes this many times as long.
    Slowdown(f64),
}
