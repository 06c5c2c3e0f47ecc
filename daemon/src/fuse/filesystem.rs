//! The kernel's requests, for a file system whose root is the file.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, Errno, FileAttr, FileHandle, FileType, Filesystem, FopenFlags, INodeNo,
    InitFlags, KernelConfig, LockOwner, OpenFlags, ReplyAttr, ReplyData, ReplyEmpty, ReplyLseek,
    ReplyOpen, ReplyWrite, Request, TimeOrNow, WriteFlags,
};
use futures_util::FutureExt;
use parking_lot::Mutex;
use raidcore::SECTOR_BYTES;
use raidcore::buffer::PAGE_BYTES;
use raidcore::disk::{Content, Durability, Provision};
use tokio::runtime::Handle;

use super::client::Client;
use crate::export::Export;

/// How long the kernel may believe the size, which changes when the array grows.
const ATTRIBUTES_LIFE: Duration = Duration::from_secs(1);

pub(crate) struct OneFile {
    export: Arc<Mutex<Export>>,
    clients: Mutex<HashMap<FileHandle, Arc<Client>>>,
    openings: AtomicU64,
    mounted_at: SystemTime,
    runtime: Handle,
}

impl OneFile {
    pub(crate) fn new(export: Arc<Mutex<Export>>) -> Self {
        Self {
            export,
            clients: Mutex::default(),
            openings: AtomicU64::default(),
            mounted_at: SystemTime::now(),
            runtime: Handle::current(),
        }
    }

    fn attributes(&self) -> FileAttr {
        let size = self.export.lock().array.size_bytes();
        FileAttr {
            ino: INodeNo::ROOT,
            size,
            blocks: size / SECTOR_BYTES,
            atime: self.mounted_at,
            mtime: self.mounted_at,
            ctime: self.mounted_at,
            crtime: self.mounted_at,
            kind: FileType::RegularFile,
            perm: 0o600,
            nlink: 1,
            uid: rustix::process::getuid().as_raw(),
            gid: rustix::process::getgid().as_raw(),
            rdev: 0,
            blksize: PAGE_BYTES as u32,
            flags: 0,
        }
    }

    /// Polls a request here first, which keeps the order of arrival, and then in the background.
    /// A reply that is dropped unsent answers EIO.
    fn start<F>(&self, handle: FileHandle, request: impl FnOnce(Arc<Client>) -> F)
    where
        F: Future<Output = ()> + Send + 'static,
    {
        let Some(client) = self.clients.lock().get(&handle).cloned() else { return };
        let _context = self.runtime.enter();
        let mut request = Box::pin(request(client));
        if request.as_mut().now_or_never().is_none() {
            self.runtime.spawn(request);
        }
    }
}

fn errno(errno: rustix::io::Errno) -> Errno {
    Errno::from_i32(errno.raw_os_error())
}

fn answer(reply: ReplyEmpty, result: Result<(), rustix::io::Errno>) {
    match result {
        Ok(()) => reply.ok(),
        Err(error) => reply.error(errno(error)),
    }
}

impl Filesystem for OneFile {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        // Before Linux 6.6 a shared mapping is refused, and all else works.
        _ = config.add_capabilities(InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP);
        Ok(())
    }

    fn getattr(&self, _: &Request, _: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        reply.attr(&ATTRIBUTES_LIFE, &self.attributes());
    }

    fn setattr(
        &self,
        _: &Request,
        _: INodeNo,
        _mode: Option<u32>,
        _uid: Option<u32>,
        _gid: Option<u32>,
        _size: Option<u64>,
        _atime: Option<TimeOrNow>,
        _mtime: Option<TimeOrNow>,
        _ctime: Option<SystemTime>,
        _: Option<FileHandle>,
        _crtime: Option<SystemTime>,
        _chgtime: Option<SystemTime>,
        _bkuptime: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        _kill_suid_gid: bool,
        reply: ReplyAttr,
    ) {
        reply.attr(&ATTRIBUTES_LIFE, &self.attributes());
    }

    fn open(&self, _: &Request, _: INodeNo, _: OpenFlags, _kill_suid_gid: bool, reply: ReplyOpen) {
        let handle = FileHandle(self.openings.fetch_add(1, Relaxed));
        let client = Client::new(&self.export.lock());
        self.clients.lock().insert(handle, Arc::new(client));
        // The page cache would hide the array's timing and faults, and other clients' writes.
        let direct = FopenFlags::FOPEN_DIRECT_IO | FopenFlags::FOPEN_PARALLEL_DIRECT_WRITES;
        reply.opened(handle, direct | FopenFlags::FOPEN_NOFLUSH);
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _flush: bool,
        reply: ReplyEmpty,
    ) {
        self.clients.lock().remove(&handle);
        reply.ok();
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u32,
        _: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyData,
    ) {
        self.start(handle, |client| async move {
            match client.read(offset, len).await {
                Ok(data) => reply.data(&data.into_bytes()),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        _: WriteFlags,
        flags: OpenFlags,
        _: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        // The kernel sends no `fsync` after a direct write. O_SYNC includes this bit.
        let is_synchronous = flags.0 & libc::O_DSYNC != 0;
        let asked = if is_synchronous { Durability::Stable } else { Durability::Cached };
        let data = Bytes::copy_from_slice(data);
        self.start(handle, |client| async move {
            match client.write(offset, data, asked).await {
                Ok(len) => reply.written(len),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        self.start(handle, |client| async move { answer(reply, client.flush().await) });
    }

    fn fallocate(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        len: u64,
        mode: i32,
        reply: ReplyEmpty,
    ) {
        let may_grow = mode & libc::FALLOC_FL_KEEP_SIZE == 0;
        if may_grow && offset.saturating_add(len) > self.attributes().size {
            return reply.error(Errno::ENOSPC);
        }
        let provision = match mode & !libc::FALLOC_FL_KEEP_SIZE {
            0 => return reply.ok(),
            libc::FALLOC_FL_PUNCH_HOLE => Provision::Release,
            libc::FALLOC_FL_ZERO_RANGE => Provision::Keep,
            _ => return reply.error(Errno::EOPNOTSUPP),
        };
        self.start(handle, |client| async move {
            answer(reply, client.zero(offset, len, provision).await);
        });
    }

    fn lseek(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: i64,
        whence: i32,
        reply: ReplyLseek,
    ) {
        // The kernel deals with every other kind of seek.
        let content = if whence == libc::SEEK_DATA { Content::Data } else { Content::Hole };
        self.start(handle, |client| async move {
            match client.seek(offset.cast_unsigned(), content).await {
                Ok(found) => reply.offset(found.cast_signed()),
                Err(error) => reply.error(errno(error)),
            }
        });
    }
}
