//! `--on-event`: the operator's command, run beside the array and never in its way.

mod changes;

use std::collections::HashMap;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use changes::Event;
use raidcore::array::Status;
use tokio::process::Command;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio_util::sync::CancellationToken;

use super::volume::{ArrayStatus, Volume};
use crate::clock;
use crate::text::{printable, word};

const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// Events that can come with every request are told at most this often, for each member.
const REPEAT_INTERVAL: Duration = Duration::from_secs(600);
const REPEATING: [&str; 5] =
    ["member-slow", "blocks-lost", "out-of-space", "low-space", "requests-stuck"];
const MOST_QUEUED: usize = 256;
/// A command that runs longer is overtaken by the next, and does not hold up a stop.
const TURN: Duration = Duration::from_secs(2);
/// A command that runs longer is killed. With [`TURN`], this bounds how many run at once.
const LONGEST_RUN: Duration = Duration::from_secs(120);

/// Watches one array.
pub(crate) struct Notifier {
    finishing: CancellationToken,
    running: JoinHandle<()>,
}

impl Notifier {
    pub(crate) fn start(script: String, volume: Arc<Volume>) -> Self {
        let (sender, mut commands) = mpsc::channel(MOST_QUEUED);
        let finishing = CancellationToken::new();
        let watcher = Watcher { script, export: volume.name.clone(), sender, told: HashMap::new() };
        let first = volume.brief_status();
        tokio::spawn(watcher.watch(volume, first, finishing.clone()));
        let running = tokio::spawn(async move {
            while let Some(command) = commands.recv().await {
                clock::timeout(TURN, tokio::spawn(run(command))).await;
            }
        });
        Self { finishing, running }
    }

    /// Tells of what has happened up to now, if that does not take long.
    pub(crate) async fn finish(self) {
        self.finishing.cancel();
        clock::timeout(TURN, self.running).await;
    }
}

struct Watcher {
    script: String,
    export: String,
    sender: mpsc::Sender<Command>,
    /// When each repeating kind of event was last told.
    told: HashMap<(&'static str, Option<String>), Duration>,
}

impl Watcher {
    async fn watch(
        mut self,
        volume: Arc<Volume>,
        mut before: ArrayStatus,
        finishing: CancellationToken,
    ) {
        self.tell(changes::between(None, &before), &before.status);
        loop {
            let is_last =
                finishing.run_until_cancelled(clock::sleep(LOOK_INTERVAL)).await.is_none();
            let now = volume.brief_status();
            self.tell(changes::between(Some(&before), &now), &now.status);
            before = now;
            if is_last {
                return;
            }
        }
    }

    fn tell(&mut self, events: Vec<Event>, status: &Status) {
        for event in events {
            if REPEATING.contains(&event.kind) {
                let (key, now) = ((event.kind, event.member.clone()), clock::now());
                if self.told.get(&key).is_some_and(|&then| now < then + REPEAT_INTERVAL) {
                    continue;
                }
                self.told.insert(key, now);
            }
            if self.sender.try_send(self.command(&event, status)).is_err() {
                tracing::warn!("--on-event is too far behind to be told of {}", event.kind);
            }
        }
    }

    /// The facts are only ever in the environment, where no name can be taken for code.
    fn command(&self, event: &Event, status: &Status) -> Command {
        let name = if self.export.is_empty() { &status.name } else { &self.export };
        let mut command = Command::new("/bin/sh");
        command.args(["-c", "--", &self.script]).stdin(Stdio::null()).process_group(0).envs([
            ("RAIDD_EVENT", event.kind.to_owned()),
            ("RAIDD_MESSAGE", printable(&event.message)),
            ("RAIDD_HEALTH", word(status.health)),
            ("RAIDD_ARRAY", printable(name)),
            ("RAIDD_UUID", status.uuid.to_string()),
            ("RAIDD_MEMBER", event.member.clone().unwrap_or_default()),
        ]);
        command
    }
}

async fn run(mut command: Command) {
    use rustix::process::{Pid, Signal, kill_process_group};

    let mut child = match command.spawn() {
        Ok(child) => child,
        Err(error) => return tracing::warn!("cannot run the command of --on-event: {error}"),
    };
    match clock::timeout(LONGEST_RUN, child.wait()).await {
        Some(Ok(status)) if !status.success() => {
            tracing::warn!("the command of --on-event ended with {status}");
        }
        Some(_) => {}
        None => {
            tracing::warn!("killing the command of --on-event after {} s", LONGEST_RUN.as_secs());
            let group = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
            let _ = group.map(|group| kill_process_group(group, Signal::KILL));
            let _ = child.wait().await;
        }
    }
}
