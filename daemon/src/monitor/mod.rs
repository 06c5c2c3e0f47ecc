//! What the daemon shows over HTTP: Prometheus metrics and a status page.
//!
//! Only [`requests`] runs on the I/O path. [`live`] reads the counters once a second on a thread
//! of its own, and everything else is collected when a client asks for it.

mod http;
mod live;
mod metrics;
mod page;
mod requests;
mod signs;

use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use emudisk::rig::Rig;
use emudisk::timing::Emulator;
use parking_lot::Mutex;
use raidcore::Array;
use requests::{Clock, Requests};
pub(crate) use requests::{Recording, Taped};
use tokio::net::TcpListener;

use crate::export::RequestObserver;

/// Watches a daemon's arrays. Clones share them.
#[derive(Clone)]
pub struct Monitor {
    started: SystemTime,
    /// The daemon's control socket, for the commands that the page shows.
    control: Option<Arc<Path>>,
    arrays: Arc<Mutex<Vec<Arc<Watched>>>>,
}

/// An array, and what is known about it.
struct Watched {
    export: String,
    array: Array,
    rig: Option<Rig>,
    emulator: Option<Arc<Emulator>>,
    requests: Requests,
    view: Mutex<Arc<live::View>>,
    tracker: Mutex<signs::Tracker>,
}

impl Default for Monitor {
    fn default() -> Self {
        Self { started: SystemTime::now(), control: None, arrays: Arc::default() }
    }
}

impl Monitor {
    pub(crate) fn new(control: Option<&Path>) -> Self {
        Self { control: control.map(Arc::from), ..Self::default() }
    }

    /// Starts watching an array. Predictions need its `rig`, and bus figures its `emulator`.
    pub fn register(
        &self,
        export: &str,
        array: Array,
        rig: Option<Rig>,
        emulator: Option<Arc<Emulator>>,
    ) -> Arc<dyn RequestObserver> {
        let began = Instant::now();
        self.register_timed(export, array, rig, emulator, Arc::new(move || began.elapsed()))
    }

    fn register_timed(
        &self,
        export: &str,
        array: Array,
        rig: Option<Rig>,
        emulator: Option<Arc<Emulator>>,
        clock: Clock,
    ) -> Arc<dyn RequestObserver> {
        let has_twin = rig.as_ref().is_some_and(|rig| rig.require_time().is_ok());
        let requests = Requests::new(clock, has_twin);
        self.arrays.lock().push(Arc::new(Watched {
            export: export.to_owned(),
            array,
            rig,
            emulator,
            requests: requests.clone(),
            view: Mutex::default(),
            tracker: Mutex::default(),
        }));
        Arc::new(requests)
    }

    /// Measures the arrays registered so far, and answers HTTP, until the future is dropped.
    pub async fn serve(self, listener: TcpListener) {
        tokio::join!(self.clone().watch(), self.answer(listener));
    }

    /// Only answers HTTP.
    pub(crate) async fn answer(self, listener: TcpListener) {
        http::serve(listener, self).await;
    }

    /// Only measures them, which is enough for [`slow_members`](Self::slow_members) and the log.
    pub async fn watch(self) {
        let _sampling = live::start(self.arrays()).inspect_err(|error| {
            tracing::warn!(%error, "cannot start a thread, so there will be no live figures");
        });
        std::future::pending().await
    }

    /// The paths of the members of `export` that are much slower than they should be.
    pub fn slow_members(&self, export: &str) -> Vec<String> {
        self.find(export).iter().flat_map(|watched| watched.view().slow_members()).collect()
    }

    /// The requests to `export` from the position `from` on. Without one, a recording begins.
    pub(crate) fn record(&self, export: &str, from: Option<u64>) -> Option<Recording> {
        Some(self.find(export)?.requests.record(from))
    }

    /// How many reads and writes `export` has had outstanding of late, while it had any.
    pub(crate) fn concurrency(&self, export: &str) -> Option<f64> {
        Some(self.find(export)?.view().load.as_ref()?.workload.concurrency)
    }

    fn find(&self, export: &str) -> Option<Arc<Watched>> {
        self.arrays().into_iter().find(|watched| watched.export == export)
    }

    pub(crate) fn forget(&self, export: &str) {
        self.arrays.lock().retain(|watched| watched.export != export);
    }

    fn arrays(&self) -> Vec<Arc<Watched>> {
        self.arrays.lock().clone()
    }
}

impl Watched {
    fn view(&self) -> Arc<live::View> {
        self.view.lock().clone()
    }
}
