//! An array as the daemon runs it: with its export's name, and the means to open its disks.

mod assemble;
mod emulation;
mod manage;
mod open_disks;
mod rescue;
mod search;
mod status;
mod supervisor;
mod warnings;

use std::sync::Arc;

pub use assemble::Assembler;
use emudisk::rig::Rig;
use emudisk::timing::Emulator;
use open_disks::OpenDisks;
use raidcore::Array;
use raidcore::array::MemberStatus;
pub use status::{ArrayStatus, Injection};
pub use warnings::Warning;

use crate::export::Clients;
use crate::names::Identity;

pub struct Volume {
    /// The name that NBD clients ask for.
    pub name: String,
    pub array: Array,
    /// What clients read and write: the array, or an overlay on it.
    pub(crate) front: Array,
    /// What the disks are like, if that is known.
    pub rig: Option<Rig>,
    pub(crate) clients: Arc<Clients>,
    open_disks: OpenDisks,
    warnings: parking_lot::Mutex<Vec<Warning>>,
    /// Held across each change of membership, which takes several calls on the array.
    changing: tokio::sync::Mutex<()>,
}

impl Volume {
    pub fn status(&self) -> ArrayStatus {
        ArrayStatus {
            export: self.name.clone(),
            status: self.array.status(),
            injected_faults: self.open_disks.injected_faults(),
            clients: self.clients.list(),
            warnings: self.warnings.lock().clone(),
        }
    }

    pub fn emulator(&self) -> Option<Arc<Emulator>> {
        self.open_disks.emulator()
    }

    /// The member that `spelling` means, with the array's name for it.
    pub fn find(&self, spelling: &str) -> Option<(String, MemberStatus)> {
        let members = self.array.status().members.into_iter();
        let mut members: Vec<_> =
            members.filter_map(|member| Some((member.path.clone()?, member))).collect();
        // An exact match needs no look at a file system, which may be what has hung.
        let exact = members.iter().position(|(name, _)| name == spelling);
        let index = exact.or_else(|| {
            let wanted = Identity::of(spelling);
            let held = members.iter().position(|(name, _)| self.open_disks.holds(name, &wanted));
            held.or_else(|| members.iter().position(|(name, _)| Identity::of(name) == wanted))
        })?;
        Some(members.swap_remove(index))
    }
}
