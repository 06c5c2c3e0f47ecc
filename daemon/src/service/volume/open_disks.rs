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
use super::faults::PassThrough;
use crate::config::{ArrayConfig, RescueMaps};
use crate::disks;
use crate::images::{ShortImages, sole_member};
use crate::names::Identity;
use crate::nbd::client::{ClientOptions, RemoteDisk};
use crate::service::member;

const HANG_UP_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) struct OpenDisks {
    local_options: disks::Options,
    remote_options: ClientOptions,
    maps: RescueMaps,
    /// What becomes of short members. With `None`, disks are taken just as they are named.
    finding: Option<ShortImages>,
    emulation: Option<Emulation>,
    by_name: Mutex<BTreeMap<String, OpenDisk>>,
    /// By remote member, the end of its last connection, after which no write of it can land.
    hang_ups: Mutex<BTreeMap<String, Shared<BoxFuture<'static, ()>>>>,
}

/// One name's disk, as it was last opened.
pub(crate) struct OpenDisk {
    identity: Identity,
    standing: Standing,
    disk: Option<Weak<dyn Disk>>,
    remote: Weak<RemoteDisk>,
    emulated: Option<EmulatedDisk>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Standing {
    /// The array has taken it, and may have dropped it since.
    Taken,
    /// It was absent at the start, has been unplugged, or has been offered to a suspended array.
    Awaited,
    /// The operator has failed or replaced it, so it is not brought back.
    Dismissed,
}

/// A disk that has not been dismissed.
pub(crate) struct Wanted {
    pub name: String,
    pub standing: Standing,
    pub is_remote: bool,
    /// Whether something still holds it and, if it is remote, its connection stands.
    pub is_open: bool,
}

impl OpenDisks {
    pub(crate) fn new(config: &ArrayConfig, emulation: Option<Emulation>) -> anyhow::Result<Self> {
        let short =
            if config.protects_members() { ShortImages::Extend } else { ShortImages::Leave };
        Ok(Self {
            maps: RescueMaps::load(&config.mapfiles)?,
            finding: config.geometry.is_none().then_some(short),
            local_options: config.disk_options(),
            remote_options: ClientOptions::for_array(&config.access_options()),
            emulation,
            by_name: Mutex::default(),
            hang_ups: Mutex::default(),
        })
    }

    pub(crate) fn emulator(&self) -> Option<Arc<Emulator>> {
        self.emulation.as_ref().map(|emulation| emulation.emulator.clone())
    }

    /// Opens a disk for the array. Its entry is to be kept if the array takes it.
    pub(crate) async fn open(&self, name: &str) -> anyhow::Result<(Arc<dyn Disk>, OpenDisk)> {
        self.open_as(name, None).await
    }

    /// The same for the member that `name` is or has in a partition. Its entry is to be kept under
    /// the name of the disk that is returned.
    pub(crate) async fn find(&self, name: &str) -> anyhow::Result<(Arc<dyn Disk>, OpenDisk)> {
        self.open_as(name, self.finding).await
    }

    async fn open_as(
        &self,
        name: &str,
        finding: Option<ShortImages>,
    ) -> anyhow::Result<(Arc<dyn Disk>, OpenDisk)> {
        let hang_up = self.hang_ups.lock().get(name).cloned();
        if let Some(hang_up) = hang_up {
            let waited = crate::clock::timeout(HANG_UP_PATIENCE, hang_up).await;
            waited.with_context(|| ManageError::StillHung(name.to_owned()))?;
        }
        let member::Opened { mut disk, remote } =
            member::open_mapped(name, self.local_options, &self.remote_options, &self.maps).await?;
        if let Some(short) = finding {
            disk = sole_member(disk, short).await?;
        }
        let name = &disk.info().name.clone();
        if let Some(remote) = &remote {
            self.hang_ups.lock().insert(name.to_owned(), remote.closed().boxed().shared());
        }
        let emulated = self.emulation.as_ref().map(|emulation| emulation.attach(disk.clone()));
        let disk = emulated.as_ref().map_or(disk, EmulatedDisk::disk);
        let entry = OpenDisk {
            identity: Identity::of(name),
            standing: Standing::Taken,
            disk: Some(Arc::downgrade(&disk)),
            remote: remote.as_ref().map(Arc::downgrade).unwrap_or_default(),
            emulated,
        };
        Ok((disk, entry))
    }

    pub(crate) fn keep(&self, name: &str, entry: OpenDisk) {
        self.by_name.lock().insert(name.to_owned(), entry);
    }

    /// Notes a member that could not be opened.
    pub(crate) fn keep_unreached(&self, name: &str) {
        let (identity, standing) = (Identity::of(name), Standing::Awaited);
        self.keep(
            name,
            OpenDisk { identity, standing, disk: None, remote: Weak::new(), emulated: None },
        );
    }

    /// Lets go of a disk, and so of its lock.
    pub(crate) fn release(&self, name: &str) {
        self.by_name.lock().remove(name);
    }

    pub(crate) fn set_standing(&self, name: &str, standing: Standing) {
        if let Some(entry) = self.by_name.lock().get_mut(name) {
            entry.standing = standing;
        }
    }

    /// Has a disk that the array took be awaited, if its name `now` leads elsewhere.
    pub(crate) fn await_if_moved(&self, name: &str, now: &Identity) {
        let mut by_name = self.by_name.lock();
        let entry = by_name.get_mut(name).filter(|entry| entry.standing == Standing::Taken);
        if let Some(entry) = entry.filter(|entry| entry.identity != *now) {
            entry.standing = Standing::Awaited;
        }
    }

    /// Whether `name` led to `identity` when it was opened. Files can be renamed while open.
    pub(crate) fn holds(&self, name: &str, identity: &Identity) -> bool {
        self.by_name.lock().get(name).is_some_and(|entry| entry.identity == *identity)
    }

    pub(crate) fn wanted(&self) -> Vec<Wanted> {
        let describe = |(name, entry): (&String, &OpenDisk)| {
            let is_remote = entry.identity.is_remote();
            let is_open = if is_remote {
                entry.remote.upgrade().is_some_and(|remote| !remote.is_gone())
            } else {
                entry.disk.as_ref().is_some_and(|disk| disk.strong_count() > 0)
            };
            let standing = Some(entry.standing).filter(|&it| it != Standing::Dismissed)?;
            Some(Wanted { name: name.clone(), standing, is_remote, is_open })
        };
        self.by_name.lock().iter().filter_map(describe).collect()
    }

    pub(crate) fn is_open(&self, name: &str) -> bool {
        self.wanted().iter().any(|disk| disk.name == name && disk.is_open)
    }

    pub(crate) fn can_flush(&self, name: &str) -> bool {
        let remote = self.by_name.lock().get(name).and_then(|entry| entry.remote.upgrade());
        remote.is_none_or(|remote| remote.can_flush())
    }

    /// The emulated disk that is open as `name`, if that path still leads to it. Adding it again
    /// must not cure its faults.
    pub(crate) fn emulated(&self, name: &str) -> Option<Arc<dyn Disk>> {
        let identity = Identity::of(name);
        let is_local = !identity.is_remote();
        let by_name = self.by_name.lock();
        let entry = by_name.get(name).filter(|entry| is_local && entry.identity == identity)?;
        entry.emulated.as_ref().map(EmulatedDisk::disk)
    }

    /// The array lets go of a disk that it drops, but an emulated one is held for its faults.
    pub(crate) fn close_emulated(&self, is_chosen: impl Fn(&str) -> bool) {
        for (_, entry) in self.by_name.lock().iter_mut().filter(|(name, _)| is_chosen(name)) {
            entry.emulated = None;
        }
    }

    pub(crate) fn pass_through(&self) -> Option<Arc<PassThrough>> {
        self.emulation.as_ref().map(|emulation| emulation.pass_through.clone())
    }

    pub(crate) fn with_emulated(
        &self,
        name: &str,
        change: impl FnOnce(&mut EmulatedDisk) -> anyhow::Result<()>,
    ) -> anyhow::Result<()> {
        let mut by_name = self.by_name.lock();
        let disk = by_name.get_mut(name).and_then(|entry| entry.emulated.as_mut());
        change(disk.context("faults need emulated disks; serve the array with --emulate RIG")?)
    }

    pub(crate) fn injected_faults(&self) -> BTreeMap<String, Vec<String>> {
        let faults = |(name, entry): (&String, &OpenDisk)| {
            let faults = &entry.emulated.as_ref()?.injected;
            (!faults.is_empty()).then(|| (name.clone(), faults.clone()))
        };
        self.by_name.lock().iter().filter_map(faults).collect()
    }
}
