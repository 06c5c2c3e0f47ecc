//! Keeping a volume's warnings up to date, and its condition in the log.

use std::sync::Arc;
use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::Volume;
use crate::health::{Kind, Notice, Severity};
use crate::text::{printable, word};

const HOST_INTERVAL: Duration = Duration::from_secs(2);
const LOG_INTERVAL: Duration = Duration::from_secs(1);

impl Volume {
    /// Runs until `stop`.
    pub(crate) async fn watch(self: Arc<Self>, stop: CancellationToken) {
        let watching = async { tokio::join!(self.clone().watch_host(), self.log_changes()) };
        stop.run_until_cancelled(watching).await;
    }

    async fn watch_host(self: Arc<Self>) {
        loop {
            tokio::time::sleep(HOST_INTERVAL).await;
            self.look_at_host().await;
        }
    }

    pub(crate) async fn look_at_host(self: &Arc<Self>) {
        let volume = self.clone();
        let found = tokio::task::spawn_blocking(move || {
            volume.await_unplugged();
            volume.find_warnings()
        });
        let found = found.await;
        if let (Some(monitor), Ok(found)) = (self.monitor.get(), found) {
            monitor.set_warnings(&self.name, found);
        }
    }

    async fn log_changes(&self) {
        let export = (!self.name.is_empty()).then(|| tracing::field::debug(&self.name));
        let mut before = Vec::new();
        loop {
            let now = self.brief_status().all_notices();
            // The monitor tells of a slow member itself, with its figures.
            for notice in Notice::news(&before, &now).filter(|it| it.kind != Kind::MemberSlow) {
                match (notice.severity, printable(&notice.text)) {
                    (Severity::Critical, text) => tracing::error!(export, "{text}"),
                    // Every array that is made to try things out has this one.
                    (_, text) if notice.kind == Kind::SharedDisk => {
                        tracing::info!(export, "{text}")
                    }
                    (_, text) => tracing::warn!(export, "{text}"),
                }
            }
            for Notice { kind, member, .. } in Notice::news(&now, &before) {
                let member = member.as_ref().map(tracing::field::debug);
                tracing::info!(export, member, "the notice `{}` is withdrawn", word(kind));
            }
            before = now;
            tokio::time::sleep(LOG_INTERVAL).await;
        }
    }
}
