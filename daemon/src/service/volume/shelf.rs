//! What the daemon knows about each of an array's disks, beyond what the array does.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use anyhow::Context;
use emudisk::timing::Emulator;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use parking_lot::Mutex;
use raidcore::Disk;
use raidcore::array::ManageError;

use super::emulation::{EmulatedDisk, Emulation};
use crate::config::ArrayConfig;
use crate::control::protocol::Injection;
use crate::disks;
use crate::nbd::client::{ClientOptions, RemoteDisk};
use crate::service::member;
use crate::service::names::Identity;

const HANG_UP_PATIENCE: Duration = Duration::from_secs(5);

pub struct Shelf {
    local_options: disks::Options,
    remote_options: ClientOptions,
    emulation: Option<Emulation>,
    slots: Mutex<BTreeMap<String, Slot>>,
    /// By remote member, the end of its last connection, after which no write of it can land.
    hang_ups: Mutex<BTreeMap<String, Shared<BoxFuture<'static, ()>>>>,
}

/// One name's disk, as it was last opened.
pub struct Slot {
    identity: Identity,
    remote: Option<Weak<RemoteDisk>>,
    emulated: Option<EmulatedDisk>,
}

impl Shelf {
    pub fn new(config: &ArrayConfig, emulation: Option<Emulation>) -> Self {
        Self {
            local_options: config.disk_options(),
            remote_options: ClientOptions::for_array(&config.open_options()),
            emulation,
            slots: Mutex::default(),
            hang_ups: Mutex::default(),
        }
    }

    pub fn emulator(&self) -> Option<Arc<Emulator>> {
        self.emulation.as_ref().map(|emulation| emulation.emulator.clone())
    }

    /// Opens a disk for the array. Its slot is to be kept if the array takes it.
    pub async fn open(&self, name: &str) -> anyhow::Result<(Arc<dyn Disk>, Slot)> {
        let hang_up = self.hang_ups.lock().get(name).cloned();
        if let Some(hang_up) = hang_up {
            let waited = tokio::time::timeout(HANG_UP_PATIENCE, hang_up).await;
            waited.ok().with_context(|| ManageError::StillHung(name.to_owned()))?;
        }
        let member::Opened { disk, remote } =
            member::open_with(name, self.local_options, &self.remote_options).await?;
        if let Some(remote) = &remote {
            self.hang_ups.lock().insert(name.to_owned(), remote.closed().boxed().shared());
        }
        let emulated = self.emulation.as_ref().map(|emulation| emulation.attach(disk.clone()));
        let disk = emulated.as_ref().map_or(disk, EmulatedDisk::disk);
        let remote = remote.as_ref().map(Arc::downgrade);
        Ok((disk, Slot { identity: Identity::of(name), remote, emulated }))
    }

    pub fn keep(&self, name: &str, slot: Slot) {
        self.slots.lock().insert(name.to_owned(), slot);
    }

    /// Notes a remote member that could not be reached.
    pub fn keep_unreached(&self, name: &str) {
        let remote = Some(Weak::new());
        self.keep(name, Slot { identity: Identity::of(name), remote, emulated: None });
    }

    /// Lets go of a disk, and so of its lock.
    pub fn release(&self, name: &str) {
        self.slots.lock().remove(name);
    }

    /// Stops a remote member from counting as lost, so that it is not brought back.
    pub fn abandon(&self, name: &str) {
        if let Some(slot) = self.slots.lock().get_mut(name) {
            slot.remote = None;
        }
    }

    /// Whether `name` led to `identity` when it was opened. Files can be renamed while open.
    pub fn holds(&self, name: &str, identity: &Identity) -> bool {
        self.slots.lock().get(name).is_some_and(|slot| slot.identity == *identity)
    }

    /// The remote members that are wanted, and whether each is connected.
    pub fn remotes(&self) -> Vec<(String, bool)> {
        let link = |(name, slot): (&String, &Slot)| {
            let remote = slot.remote.as_ref()?.upgrade();
            Some((name.clone(), remote.is_some_and(|remote| !remote.is_gone())))
        };
        self.slots.lock().iter().filter_map(link).collect()
    }

    /// The emulated disk that is open as `name`, if that path still leads to it. Adding it again
    /// must not cure its faults.
    pub fn emulated(&self, name: &str) -> Option<Arc<dyn Disk>> {
        let identity = Identity::of(name);
        let is_local = !matches!(identity, Identity::Remote(_));
        let slots = self.slots.lock();
        let slot = slots.get(name).filter(|slot| is_local && slot.identity == identity)?;
        slot.emulated.as_ref().map(EmulatedDisk::disk)
    }

    /// The array lets go of a disk that it drops, but an emulated one is held for its faults.
    pub fn close_emulated(&self, is_chosen: impl Fn(&str) -> bool) {
        for (_, slot) in self.slots.lock().iter_mut().filter(|(name, _)| is_chosen(name)) {
            slot.emulated = None;
        }
    }

    pub fn inject(&self, name: &str, injection: Injection) -> anyhow::Result<()> {
        let mut slots = self.slots.lock();
        let disk = slots.get_mut(name).and_then(|slot| slot.emulated.as_mut());
        disk.context("faults need emulated disks; serve the array with --emulate RIG")?
            .inject(injection)
    }

    pub fn injected_faults(&self) -> BTreeMap<String, Vec<String>> {
        let faults = |(name, slot): (&String, &Slot)| {
            let faults = &slot.emulated.as_ref()?.injected;
            (!faults.is_empty()).then(|| (name.clone(), faults.clone()))
        };
        self.slots.lock().iter().filter_map(faults).collect()
    }
}
