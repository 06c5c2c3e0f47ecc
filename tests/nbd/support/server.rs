//! A server inside the test, on disks in memory whose faults the test controls.

use std::path::PathBuf;
use std::sync::Arc;

use emudisk::faults::{Fault, FaultyDisk};
use emudisk::store::MemoryDisk;
use parking_lot::Mutex;
use raidcore::array::{Access, Consistency, CreateOptions, OpenOptions};
use raidcore::layout::{Geometry, Level};
use raidcore::{Array, Disk};
use raidd::nbd::{
    ConnectionObserver, Export, Limits, Listener, Op, RequestObserver, RequestRecord, Server,
    ServerTls,
};
use raidd::service::runtime;
use tempfile::TempDir;
use tokio::net::{TcpListener, UnixListener};
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::wire::Wire;
use crate::harness::{PATIENCE, temp_dir};

pub(crate) struct Setup {
    pub member_bytes: u64,
    pub consistency: Consistency,
    pub open: OpenOptions,
    pub limits: Limits,
    pub tls: Option<ServerTls>,
}

impl Default for Setup {
    /// No deadline passes, however slow the machine.
    fn default() -> Self {
        let mut open = OpenOptions::default();
        (open.read_deadline, open.write_deadline) = (PATIENCE, PATIENCE);
        let limits = Limits {
            handshake_timeout: PATIENCE,
            stall_timeout: PATIENCE,
            drain_timeout: PATIENCE,
            ..Limits::default()
        };
        Self { member_bytes: 64 << 20, consistency: Consistency::Bitmap, open, limits, tls: None }
    }
}

/// Serves one RAID 5 array as `main`, and read-only as `view`.
pub(crate) struct TestServer {
    pub runtime: tokio::runtime::Runtime,
    pub array: Array,
    /// What has been flushed.
    pub media: Vec<Arc<MemoryDisk>>,
    pub disks: Vec<Arc<FaultyDisk>>,
    pub port: u16,
    pub socket: PathBuf,
    pub seen: Arc<Seen>,
    pub stop: CancellationToken,
    pub task: JoinHandle<()>,
    _folder: TempDir,
}

/// What the observer of `main` has been told.
#[derive(Default)]
pub(crate) struct Seen {
    pub started: Mutex<Vec<(Op, u64, u32)>>,
    pub finished: Mutex<Vec<RequestRecord>>,
    pub connections: Mutex<usize>,
}

struct ExportRecorder(Arc<Seen>);
struct ConnectionRecorder(Arc<Seen>);

impl RequestObserver for ExportRecorder {
    fn connect(&self) -> Box<dyn ConnectionObserver> {
        *self.0.connections.lock() += 1;
        Box::new(ConnectionRecorder(self.0.clone()))
    }
}

impl ConnectionObserver for ConnectionRecorder {
    fn started(&self, op: Op, offset: u64, len: u32) {
        self.0.started.lock().push((op, offset, len));
    }

    fn finished(&self, record: &RequestRecord) {
        self.0.finished.lock().push(*record);
    }
}

impl Drop for ConnectionRecorder {
    /// A session that panics is never counted out.
    fn drop(&mut self) {
        *self.0.connections.lock() -= usize::from(!std::thread::panicking());
    }
}

impl TestServer {
    pub(crate) fn start() -> Self {
        Self::with(Setup::default())
    }

    pub(crate) fn with(setup: Setup) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread()
            .worker_threads(2)
            .enable_all()
            .build()
            .unwrap();
        let _context = runtime.enter();
        let medium = |role| Arc::new(MemoryDisk::new(format!("d{role}"), setup.member_bytes));
        let media: Vec<_> = (0..4).map(medium).collect();
        let cached = |medium: &Arc<MemoryDisk>| {
            Arc::new(FaultyDisk::with_cache(medium.clone(), runtime::current(), 1, 1 << 20))
        };
        let disks: Vec<_> = media.iter().map(cached).collect();
        let array = runtime.block_on(create_array(&disks, &setup));

        let seen = Arc::<Seen>::default();
        let mut main = Export::new("main", array.clone());
        main.description = "for tests".into();
        main.observer = Some(Arc::new(ExportRecorder(seen.clone())));
        let mut view = Export::new("view", array.clone());
        view.access = Access::ReadOnly;
        let server = Server::new(vec![main, view], setup.limits).unwrap();

        let folder = temp_dir();
        let socket = folder.path().join("nbd");
        let tcp = runtime.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let port = tcp.local_addr().unwrap().port();
        let listeners =
            [Listener::from(tcp), UnixListener::bind(&socket).unwrap().into()].map(|listener| {
                match &setup.tls {
                    Some(tls) => listener.with_tls(tls.clone()),
                    None => listener,
                }
            });
        let stop = CancellationToken::new();
        let task = runtime.spawn(server.run(listeners.into(), stop.clone().cancelled_owned()));
        Self { runtime, array, media, disks, port, socket, seen, stop, task, _folder: folder }
    }

    pub(crate) fn uri(&self, export: &str) -> String {
        format!("nbd://127.0.0.1:{}/{export}", self.port)
    }

    /// A connection that has said nothing yet.
    pub(crate) fn dial(&self) -> Wire {
        Wire::unix(&self.socket)
    }

    /// A connection to `main`.
    pub(crate) fn connect(&self) -> Wire {
        self.dial().open("")
    }

    /// A connection to `main` over each transport.
    pub(crate) fn connect_both_ways(&self) -> [Wire; 2] {
        [self.connect(), Wire::tcp(self.port).open("")]
    }

    /// Gives every member a fault.
    pub(crate) fn inject(&self, fault: Fault) {
        self.disks.iter().for_each(|disk| disk.inject(fault));
    }
}

async fn create_array(disks: &[Arc<FaultyDisk>], setup: &Setup) -> Array {
    let disks: Vec<_> = disks.iter().map(|disk| disk.clone() as Arc<dyn Disk>).collect();
    let geometry = Geometry::new(Level::Raid5, disks.len(), 64 << 10);
    let mut options = CreateOptions::new(geometry, uuid::Uuid::from_u128(1));
    options.consistency = setup.consistency;
    let runtime = runtime::current();
    Array::create(&disks, &options, &runtime).await.unwrap();
    Array::open(disks, setup.open.clone(), runtime).await.unwrap()
}
