//! Members that share a device, and so wait for each other.

use std::sync::Arc;

use bytes::Bytes;
use raidcore::disk::{Completion, DiskInfo, Durability, Provision, Run};
use raidcore::model::Setup;
use raidcore::{Disk, Payload};

/// Which members lie on which device, one behind the other.
pub(super) struct Devices {
    /// The roles on each.
    roles: Vec<Vec<usize>>,
    member_bytes: u64,
}

impl Devices {
    /// Roles with the same number in `shared` get one device, and any other a device to itself.
    /// The devices are in the order of those numbers.
    pub(crate) fn new(setup: &Setup, shared: &[Option<u64>]) -> Self {
        let number = |role: usize| shared.get(role).copied().flatten();
        let mut roles: Vec<Vec<usize>> = Vec::new();
        for role in 0..setup.geometry.members {
            let is_same = |other| number(role).is_some() && number(other) == number(role);
            match roles.iter_mut().find(|others| is_same(others[0])) {
                Some(others) => others.push(role),
                None => roles.push(vec![role]),
            }
        }
        roles.sort_by_key(|roles| number(roles[0]));
        Self { roles, member_bytes: setup.member_bytes }
    }

    pub(crate) fn sizes_bytes(&self) -> impl Iterator<Item = u64> {
        self.roles.iter().map(|roles| roles.len() as u64 * self.member_bytes)
    }

    /// The first role on each.
    pub(crate) fn first_roles(&self) -> impl Iterator<Item = usize> {
        self.roles.iter().map(|roles| roles[0])
    }

    /// The members on `devices`, by role.
    pub(crate) fn members(
        &self,
        devices: impl Iterator<Item = Arc<dyn Disk>>,
    ) -> Vec<Arc<dyn Disk>> {
        let mut members = Vec::new();
        for (roles, device) in self.roles.iter().zip(devices) {
            if let [role] = roles[..] {
                members.push((role, device));
                continue;
            }
            for (place, &role) in (0..).zip(roles) {
                let name = format!("{}p{place}", device.info().name);
                let info =
                    DiskInfo { name, size_bytes: self.member_bytes, ..device.info().clone() };
                let start = place * self.member_bytes;
                members.push((role, Arc::new(Partition { device: device.clone(), start, info })));
            }
        }
        members.sort_by_key(|&(role, _)| role);
        members.into_iter().map(|(_, member)| member).collect()
    }
}

struct Partition {
    device: Arc<dyn Disk>,
    start: u64,
    info: DiskInfo,
}

impl Disk for Partition {
    fn info(&self) -> &DiskInfo {
        &self.info
    }

    fn read(&self, offset: u64, len: usize) -> Completion<Bytes> {
        self.device.read(self.start + offset, len)
    }

    fn write(&self, offset: u64, data: Payload, durability: Durability) -> Completion<()> {
        self.device.write(self.start + offset, data, durability)
    }

    fn zero(&self, offset: u64, len: u64, provision: Provision) -> Completion<()> {
        self.device.zero(self.start + offset, len, provision)
    }

    fn flush(&self) -> Completion<()> {
        self.device.flush()
    }

    fn prefetch(&self, offset: u64, len: usize) -> Completion<()> {
        self.device.prefetch(self.start + offset, len)
    }

    fn allocation(&self, offset: u64, len: u64) -> Completion<Run> {
        self.device.allocation(self.start + offset, len)
    }

    fn knows_holes(&self) -> bool {
        self.device.knows_holes()
    }
}
