//! An array as the daemon runs it: with its export's name, and the means to open its disks.

mod assemble;
mod emulation;
mod faults;
mod manage;
mod open_disks;
mod reload;
mod rescue;
mod reshape;
mod scrubs;
mod search;
mod sectors;
mod status;
mod supervisor;
mod warnings;
mod watch;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

pub use assemble::Assembler;
use emudisk::rig::Rig;
use emudisk::timing::Emulator;
pub use faults::AimedFault;
use open_disks::OpenDisks;
use raidcore::Array;
use raidcore::array::MemberStatus;
pub use reshape::{Prospect, ReshapeOrder};
pub use status::{ArrayStatus, Injection};

use crate::config::ArrayConfig;
use crate::export::Clients;
use crate::health::Notice;
use crate::monitor::Monitor;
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
    /// What watches its requests, once it is exported.
    pub(crate) monitor: OnceLock<Monitor>,
    open_disks: OpenDisks,
    config: parking_lot::Mutex<ArrayConfig>,
    /// Whether any member seeks.
    pub(crate) rotates: bool,
    /// What its partition table called for at the start.
    sector_warning: Option<Notice>,
    /// Whether the daemon is going on with a scrub by itself.
    is_resuming: AtomicBool,
    /// Held across each change of membership, which takes several calls on the array.
    changing: tokio::sync::Mutex<()>,
}

impl Volume {
    pub fn status(&self) -> ArrayStatus {
        ArrayStatus { damage: self.array.damage(), ..self.brief_status() }
    }

    /// The status without its list of damage, which can be long.
    pub(crate) fn brief_status(&self) -> ArrayStatus {
        let mut status = self.array.status();
        let signs = self.monitor.get().map(|monitor| monitor.signs(&self.name, &mut status));
        ArrayStatus {
            export: self.name.clone(),
            status,
            injected_faults: self.open_disks.injected_faults(),
            clients: self.clients.list(),
            signs: signs.unwrap_or_default(),
            damage: Default::default(),
        }
    }

    pub(crate) fn config(&self) -> ArrayConfig {
        self.config.lock().clone()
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
