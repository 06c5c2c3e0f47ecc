//! What a volume reports, and the faults that it can be given.

use std::collections::BTreeMap;

use emudisk::faults::Fault;
use raidcore::array::Status;
use serde::{Deserialize, Serialize};

use super::Warning;
use crate::export::ClientStatus;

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
    #[serde(default)]
    pub warnings: Vec<Warning>,
}

impl From<Status> for ArrayStatus {
    fn from(status: Status) -> Self {
        Self {
            export: String::new(),
            status,
            injected_faults: BTreeMap::new(),
            clients: Vec::new(),
            warnings: Vec::new(),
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
