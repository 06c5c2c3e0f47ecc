//! One array of a daemon, with all that runs for it.

use std::num::NonZero;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Context;
use futures_util::future::join_all;
use raidcore::array::{Access, Assembly, ScrubMode};
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;

use super::volume_file::VolumeFile;
use crate::clock;
use crate::config::ArrayConfig;
use crate::export::Export;
use crate::monitor::Monitor;
use crate::nbd::KernelConnector;
use crate::service::attachment::Attachment;
use crate::service::events::Notifier;
use crate::service::scrub_schedule;
use crate::service::volume::{Assembler, Volume};

const FIRST_LOOK_PATIENCE: Duration = Duration::from_millis(500);

pub(crate) struct Served {
    pub volume: Arc<Volume>,
    pub export: Export,
    pub attachment: Option<Attachment>,
    file: Option<VolumeFile>,
    notifier: Option<Notifier>,
    schedule: Option<AbortOnDropHandle<()>>,
    /// Ends its chores.
    stopping: CancellationToken,
}

/// Starts all of the arrays, or none.
pub(crate) async fn start_all(
    arrays: &[ArrayConfig],
    assembly: Assembly,
    monitor: &Monitor,
) -> anyhow::Result<Vec<Served>> {
    let mut assemblers = Vec::new();
    for array in arrays {
        assemblers.push(array.in_context(Assembler::gather(array).await)?);
    }
    let mut started = Vec::new();
    for (array, assembler) in arrays.iter().zip(assemblers) {
        match array.in_context(assembler.start(assembly).await) {
            Ok(volume) => started.push(Served::new(volume, monitor).await),
            Err(error) => return close_all(started).await.and(Err(error)),
        }
    }
    Ok(started)
}

/// Flushes the arrays and marks them clean. No client may be left.
pub(crate) async fn close_all(arrays: Vec<Served>) -> anyhow::Result<()> {
    join_all(arrays.into_iter().map(Served::close)).await.into_iter().collect()
}

impl Served {
    async fn new(volume: Volume, monitor: &Monitor) -> Self {
        let (volume, stopping) = (Arc::new(volume), CancellationToken::new());
        let export = export(&volume, monitor);
        // So that the first status has its warnings.
        clock::timeout(FIRST_LOOK_PATIENCE, volume.look_at_host()).await;
        Self {
            volume,
            export,
            attachment: None,
            file: None,
            notifier: None,
            schedule: None,
            stopping,
        }
    }

    pub(crate) fn start_chores(&mut self) {
        let (volume, stopping) = (&self.volume, &self.stopping);
        tokio::spawn(volume.clone().supervise(stopping.clone()));
        tokio::spawn(volume.clone().watch(stopping.clone()));
        tokio::spawn(volume.clone().resume_scrubs(stopping.clone()));
        self.start_notifier();
        self.start_schedule();
    }

    pub(crate) fn stop_chores(&self) {
        self.stopping.cancel();
    }

    fn start_notifier(&mut self) {
        let command = self.volume.config().on_event;
        self.notifier = command.map(|command| Notifier::start(command, self.volume.clone()));
    }

    fn start_schedule(&mut self) {
        let config = self.volume.config();
        let mode = if config.scrub_repair { ScrubMode::Repair } else { ScrubMode::Check };
        self.schedule = config.scrub_every.map(|interval| {
            let (array, stopping) = (self.volume.array.clone(), self.stopping.clone());
            AbortOnDropHandle::new(tokio::spawn(scrub_schedule::run(
                array, interval, mode, stopping,
            )))
        });
    }

    /// Makes the file and the block device that `config` asks for, where there is none yet. Returns
    /// whether it made the device.
    pub(crate) async fn attach(
        &mut self,
        config: &ArrayConfig,
        connector: &KernelConnector,
    ) -> anyhow::Result<bool> {
        if let (Some(path), None) = (&config.fuse, &self.file) {
            self.file = Some(config.in_context(VolumeFile::mount(&self.export, path))?);
        }
        let (Some(path), None) = (&config.attach, &self.attachment) else { return Ok(false) };
        let attachment = Attachment::start(path, &self.export, connector).await;
        self.attachment = Some(config.in_context(attachment)?);
        Ok(true)
    }

    /// Its requests must still be served.
    pub(crate) async fn detach(&mut self) {
        if let Some(attachment) = self.attachment.take() {
            attachment.leave().await;
        }
    }

    /// Follows `new`, which differs only in what can be changed while the array runs.
    pub(crate) async fn adopt(&mut self, new: &ArrayConfig) {
        let old = self.volume.config();
        self.volume.array.set_sync_rate(new.sync_rate.and_then(NonZero::new));
        self.export.set_write_cache(new.write_cache);
        self.volume.adopt(new).await;
        if (old.scrub_every, old.scrub_repair) != (new.scrub_every, new.scrub_repair) {
            self.start_schedule();
        }
        if old.on_event != new.on_event {
            tokio::spawn(join_all(self.notifier.take().map(Notifier::finish)));
            self.start_notifier();
        }
    }

    async fn close(mut self) -> anyhow::Result<()> {
        self.file = None;
        self.stop_chores();
        let (volume, uuid) = (&self.volume, self.volume.array.status().uuid);
        let has_overlay = volume.config().overlay.is_some();
        let overlay = if has_overlay { volume.front.close().await } else { Ok(()) };
        let closed = volume.array.close().await.and(overlay);
        join_all(self.notifier.map(Notifier::finish)).await;
        volume.monitor.get().inspect(|monitor| monitor.forget(&volume.name));
        closed.with_context(|| format!("array {uuid} was not stopped cleanly"))
    }
}

fn export(volume: &Volume, monitor: &Monitor) -> Export {
    let Volume { name, array, rig, .. } = volume;
    let (status, config) = (array.status(), volume.config());
    let observer = monitor.register(name, array.clone(), rig.clone(), volume.emulator());
    volume.monitor.get_or_init(|| monitor.clone());
    let mut export = Export::new(name, volume.front.clone());
    export.description = format!("{}, {}", status.shape_name(), status.uuid);
    export.access =
        if volume.front.status().read_only { Access::ReadOnly } else { Access::ReadWrite };
    export.set_write_cache(config.write_cache);
    export.sector_bytes = config.sector_size.map(|bytes| bytes as u32);
    export.rotates = volume.rotates;
    export.clients = volume.clients.clone();
    export.gate = volume.gate();
    export.observer = Some(observer);
    export
}
