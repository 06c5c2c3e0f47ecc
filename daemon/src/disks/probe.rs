//! Learning what an open member is and what it can do.

use std::fs::{self, File};
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use raidcore::buffer::{Buffer, PAGE_BYTES};
use raidcore::disk::{DiskInfo, Medium, Prefetch};
use rustix::fs::{AtFlags, FallocateFlags, OFlags, SeekFrom, StatxFlags, major, minor};
use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

use super::error::Cause;
use super::{Access, Caching, Options, bus};

pub(super) const SECTOR_BYTES: usize = 512;

/// What SATA's command queue holds, for devices that do not say.
const DEFAULT_QUEUE_DEPTH: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    File,
    Device,
}

/// Who keeps a file's contents.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum FileSystem {
    Memory,
    Local,
    /// A server or a program, which the kernel only asks.
    Foreign,
}

impl FileSystem {
    pub(super) fn of(file: &File) -> Result<Self, Errno> {
        const TMPFS: u32 = 0x0102_1994;
        const RAMFS: u32 = 0x8584_58f6;
        const FUSE: u32 = 0x6573_5546;
        const NFS: u32 = 0x6969;
        const CIFS: u32 = 0xff53_4d42;
        const SMB2: u32 = 0xfe53_4d42;
        const CEPH: u32 = 0x00c3_6400;
        const PLAN9: u32 = 0x0102_1997;
        Ok(match rustix::fs::fstatfs(file)?.f_type as u32 {
            TMPFS | RAMFS => Self::Memory,
            FUSE | NFS | CIFS | SMB2 | CEPH | PLAN9 => Self::Foreign,
            _ => Self::Local,
        })
    }
}

/// Where a transfer goes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Transport {
    /// To a file system in memory, which never waits for a disk.
    Memory,
    /// To the page cache.
    Buffered,
    /// To the device, in whole blocks and from memory aligned to them. A block is at most a page.
    Direct { block_bytes: usize },
}

/// What does not change while a member is open.
pub(super) struct Facts {
    pub(super) info: DiskInfo,
    pub(super) kind: Kind,
    pub(super) transport: Transport,
    /// Whether a link count of 0 would mean that it has been deleted.
    pub(super) counts_links: bool,
    pub(super) knows_holes: bool,
    pub(super) zeroes_by_discard: bool,
}

impl Facts {
    /// Examines `file`, and switches it to direct I/O if that is wanted and works.
    pub(super) fn learn(file: &File, path: &Path, options: Options) -> Result<Self, Cause> {
        let metadata = file.metadata()?;
        let (kind, device) = if metadata.file_type().is_block_device() {
            (Kind::Device, Sysfs::of(metadata.rdev()))
        } else {
            (Kind::File, Sysfs::of(metadata.dev()))
        };
        let writable = options.access == Access::ReadWrite;
        if writable && kind == Kind::Device && device.number("ro") == Some(1) {
            return Err(Cause::WriteProtected);
        }
        // Spares each read a timestamp update. Only the file's owner may ask for it.
        let _ = set_flag(file, OFlags::NOATIME, true);

        let end = rustix::fs::seek(file, SeekFrom::End(0))?;
        // Otherwise its writes would fail one day, and it would be dropped as a bad disk.
        if writable
            && kind == Kind::File
            && getrlimit(Resource::Fsize).current.is_some_and(|most| most < end)
        {
            return Err(Errno::FBIG.into());
        }
        let size_bytes = end - end % SECTOR_BYTES as u64;
        let transport = choose_transport(file, kind, size_bytes, options.caching)?;
        if options.caching == Caching::Direct && transport == Transport::Buffered {
            tracing::warn!(member = ?path, "direct I/O is not available; using the page cache");
        }
        let mut info = DiskInfo::in_memory(crate::text::name_of(path), size_bytes);
        info.wants_slack = kind == Kind::Device;
        let has = |limit| kind == Kind::Device && device.number(limit).is_some_and(|it| it > 0);
        let (unmaps, zeroes) =
            (has("queue/discard_max_bytes"), has("queue/write_zeroes_max_bytes"));
        let zeroes_by_discard = unmaps && !zeroes && options.discard_zeroes;
        if writable && unmaps && !zeroes && !zeroes_by_discard {
            tracing::info!(
                member = ?path,
                "it does not promise zeros after a TRIM, so none is passed on; see --discard-zeroes"
            );
        }
        info.zeroes_fast = match kind {
            Kind::File => writable && punches_holes(file, end),
            // A drive that cannot unmap carries out its zeroing command by writing every sector.
            Kind::Device => unmaps && zeroes || zeroes_by_discard,
        };
        describe_timing(&mut info, transport, &device);
        let counts_links = kind == Kind::File && metadata.nlink() > 0;
        let knows_holes = FileSystem::of(file)? != FileSystem::Foreign;
        Ok(Self { info, kind, transport, counts_links, knows_holes, zeroes_by_discard })
    }
}

fn choose_transport(
    file: &File,
    kind: Kind,
    size_bytes: u64,
    caching: Caching,
) -> Result<Transport, Errno> {
    // A device node lives on a tmpfs too, which says nothing about the device.
    if kind == Kind::File && FileSystem::of(file)? == FileSystem::Memory {
        return Ok(Transport::Memory);
    }
    let wants_direct = match caching {
        Caching::Auto => kind == Kind::Device,
        Caching::Direct => true,
        Caching::Buffered => false,
    };
    let block_bytes = direct_block_bytes(file, kind);
    // Direct I/O could not reach a partial block at the end without growing the file.
    let fits = (SECTOR_BYTES..=PAGE_BYTES).contains(&block_bytes)
        && size_bytes.is_multiple_of(block_bytes as u64);
    if !wants_direct || !fits || set_flag(file, OFlags::DIRECT, true).is_err() {
        return Ok(Transport::Buffered);
    }
    // Some file systems take the flag and refuse the transfers.
    if rustix::io::pread(file, &mut Buffer::scratch(block_bytes)[..], 0) == Err(Errno::INVAL) {
        set_flag(file, OFlags::DIRECT, false)?;
        return Ok(Transport::Buffered);
    }
    Ok(Transport::Direct { block_bytes })
}

/// The alignment that direct I/O needs, or 0 where there is no direct I/O.
fn direct_block_bytes(file: &File, kind: Kind) -> usize {
    match rustix::fs::statx(file, "", AtFlags::EMPTY_PATH, StatxFlags::DIOALIGN) {
        Ok(found) if found.stx_mask & StatxFlags::DIOALIGN.bits() != 0 => {
            found.stx_dio_offset_align.max(found.stx_dio_mem_align) as usize
        }
        _ if kind == Kind::Device => rustix::fs::ioctl_blksszget(file).map_or(0, |n| n as usize),
        _ => PAGE_BYTES,
    }
}

fn set_flag(file: &File, flag: OFlags, value: bool) -> Result<(), Errno> {
    let mut flags = rustix::fs::fcntl_getfl(file)?;
    flags.set(flag, value);
    rustix::fs::fcntl_setfl(file, flags)
}

/// Tries it past the end of the file, where there is nothing to lose.
fn punches_holes(file: &File, end: u64) -> bool {
    let mode = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, mode, end.next_multiple_of(PAGE_BYTES as u64), 1).is_ok()
}

fn describe_timing(info: &mut DiskInfo, transport: Transport, device: &Sysfs) {
    match transport {
        Transport::Memory => {}
        Transport::Buffered => (info.medium, info.prefetch) = (Medium::PageCache, Prefetch::Advice),
        Transport::Direct { .. } => {
            (info.medium, info.prefetch) = if device.rotates() {
                (Medium::Rotating, Prefetch::ReadAhead)
            } else {
                (Medium::Flash, Prefetch::None)
            };
            let depth = device.number("device/queue_depth").or(device.number("queue/nr_requests"));
            info.queue_depth = depth.filter(|&depth| depth > 0).unwrap_or(DEFAULT_QUEUE_DEPTH);
            if let Some(bus) = bus::find(&device.0).filter(|_| info.medium == Medium::Rotating) {
                tracing::info!(member = ?info.name, ?bus, "found the drive's bus");
                info.bus = Some(bus::bus_number(&bus));
            }
        }
    }
}

/// A block device's folder in sysfs, which need not exist.
pub(super) struct Sysfs(PathBuf);

impl Sysfs {
    pub(super) fn of(device: u64) -> Self {
        Self(format!("/sys/dev/block/{}:{}", major(device), minor(device)).into())
    }

    /// An attribute of the device or, for a partition, of the disk around it.
    fn number(&self, attribute: &str) -> Option<usize> {
        let read = |folder: &Path| fs::read_to_string(folder.join(attribute)).ok();
        read(&self.0).or_else(|| read(&self.0.join("..")))?.trim().parse().ok()
    }

    /// The name of the one disk that it lies on, through partitions and device-mapper.
    pub(super) fn disk(&self) -> Option<String> {
        let mut folder = self.0.canonicalize().ok()?;
        if folder.join("partition").exists() {
            folder.pop();
        }
        let below = fs::read_dir(folder.join("slaves")).into_iter().flatten().flatten();
        match &below.collect::<Vec<_>>()[..] {
            [only] => Self(only.path()).disk(),
            _ => Some(folder.file_name()?.to_string_lossy().into_owned()),
        }
    }

    pub(super) fn rotates(&self) -> bool {
        self.number("queue/rotational") == Some(1) && !self.is_virtual()
    }

    /// A hypervisor's disk claims to rotate whatever lies behind it, and its host does the sorting.
    fn is_virtual(&self) -> bool {
        let driver = |folder: &Path| fs::read_link(folder.join("device/driver")).ok();
        let driver = driver(&self.0).or_else(|| driver(&self.0.join("..")));
        driver.is_some_and(|path| path.ends_with("virtio_blk") || path.ends_with("vbd"))
    }
}
