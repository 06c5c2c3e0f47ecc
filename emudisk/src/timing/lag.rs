//! Whether the host keeps up with the model.

use std::time::Duration;

use parking_lot::Mutex;
use raidcore::Runtime;

/// A verdict needs this long, and this many commands.
const WINDOW: Duration = Duration::from_secs(1);
const WINDOW_COMMANDS: u32 = 100;
/// The share by which commands may take longer than the model says.
const TOLERANCE: f64 = 0.25;

/// A stretch of time in which commands took clearly longer than the rig says, because the
/// processor or the backing disks were too slow.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Lag {
    /// The mean time of a command in the model.
    pub modelled: Duration,
    /// The mean time that it really took.
    pub actual: Duration,
}

pub(super) struct LagMeter {
    pub runtime: Runtime,
    report: Box<dyn Fn(Lag) + Send + Sync>,
    window: Mutex<Option<Window>>,
}

#[derive(Default)]
struct Window {
    since: Duration,
    commands: u32,
    modelled: Duration,
    actual: Duration,
}

impl LagMeter {
    pub(crate) fn new(runtime: Runtime, report: Box<dyn Fn(Lag) + Send + Sync>) -> Self {
        Self { runtime, report, window: Mutex::default() }
    }

    /// Notes a command that ends now, and that the model had end at `due_at`.
    pub(crate) fn observe(&self, began_at: Duration, due_at: Duration) {
        let now = self.runtime.now();
        let ended = {
            let mut open = self.window.lock();
            let window = open.get_or_insert_with(|| Window { since: now, ..Window::default() });
            window.commands += 1;
            window.modelled += due_at.saturating_sub(began_at);
            window.actual += now.saturating_sub(began_at);
            open.take_if(|window| {
                window.commands >= WINDOW_COMMANDS && now >= window.since + WINDOW
            })
        };
        if let Some(Window { commands, modelled, actual, .. }) = ended
            && actual > modelled.mul_f64(1.0 + TOLERANCE)
        {
            (self.report)(Lag { modelled: modelled / commands, actual: actual / commands });
        }
    }
}
