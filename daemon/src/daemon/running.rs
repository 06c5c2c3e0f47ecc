//! The part of a daemon that a reload changes.
//!
//! A reload first does all that can fail, in a way that can be undone, and then all that cannot.

use std::sync::Arc;

use anyhow::{Context, bail};
use futures_util::future::join_all;
use raidcore::array::Assembly;
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

use super::served::{self, Served};
use crate::config::Config;
use crate::control::protocol::Reloaded;
use crate::monitor::Monitor;
use crate::nbd::{Exports, KernelConnector, ServerTls};
use crate::service::endpoints::{NbdAddress, check_exposure};
use crate::service::sockets::ReservedPort;
use crate::service::volume::Volume;

pub(crate) struct Running {
    pub config: Config,
    /// In the order of `config`.
    pub arrays: Vec<Served>,
    pub exports: Exports,
    /// The arrays, for the control socket.
    pub volumes: watch::Sender<Arc<[Arc<Volume>]>>,
    pub connector: KernelConnector,
    pub nbd_addresses: Vec<NbdAddress>,
    pub tls: Option<ServerTls>,
    pub monitor: Monitor,
    pub sampling: Option<AbortOnDropHandle<()>>,
    pub http: Option<AbortOnDropHandle<()>>,
}

impl Running {
    /// Has clients, the control socket and the monitor's sampler see the present arrays.
    pub(crate) fn publish(&mut self) {
        self.exports.replace(self.arrays.iter().map(|array| array.export.clone()).collect());
        self.volumes.send_replace(self.arrays.iter().map(|array| array.volume.clone()).collect());
        self.sampling = Some(AbortOnDropHandle::new(tokio::spawn(self.monitor.clone().watch())));
    }

    pub(crate) fn serve_http(&mut self, listener: Option<TcpListener>) {
        let serve = |listener| tokio::spawn(self.monitor.clone().answer(listener));
        self.http = listener.map(serve).map(AbortOnDropHandle::new);
    }

    /// Makes the block devices that `config` asks for: all, or none.
    pub(crate) async fn attach(&mut self, config: &Config) -> anyhow::Result<()> {
        let mut attached = Vec::new();
        for array in &mut self.arrays {
            let Some(settings) = config.array(&array.volume.name) else { continue };
            match array.attach(settings, &self.connector).await {
                Ok(is_new) => attached.extend(is_new.then_some(array)),
                Err(error) => {
                    join_all(attached.into_iter().map(Served::detach)).await;
                    return Err(error);
                }
            }
        }
        Ok(())
    }

    pub(crate) async fn reload(&mut self, new: Config) -> anyhow::Result<Reloaded> {
        new.check()?;
        self.config.check_reload(&new)?;
        self.nbd_addresses.iter().try_for_each(|address| check_exposure(address, &new))?;
        let tls = new.load_tls()?;
        let metrics = new.metrics.filter(|_| new.metrics != self.config.metrics);
        let metrics = metrics.map(|address| ReservedPort::new(address)?.listen()).transpose()?;
        let known = self.arrays.len();
        if let Err(error) = self.prepare(&new).await {
            self.arrays.iter().for_each(|array| array.export.clients.reopen());
            return served::close_all(self.arrays.split_off(known)).await.and(Err(error));
        }

        if let (Some(own), Some(tls)) = (&self.tls, tls) {
            own.replace(&tls);
        }
        if new.metrics != self.config.metrics {
            self.serve_http(metrics);
        }
        let (reloaded, leaving) = self.adopt(&new, known).await;
        self.config = new;
        if let Err(error) = served::close_all(leaving).await {
            tracing::error!("{error:#}");
        }
        Ok(reloaded)
    }

    /// Shuts clients out of the arrays that are to go, and starts the new ones behind the others.
    async fn prepare(&mut self, new: &Config) -> anyhow::Result<()> {
        for array in &self.arrays {
            let (name, volume) = (&array.volume.name, &array.volume);
            match new.array(name) {
                Some(settings) => settings.in_context(volume.check_members(settings).await)?,
                None if array.export.clients.close() => {}
                None => {
                    bail!("array {name:?} is not in the file, but has clients; disconnect them")
                }
            }
        }
        let mut added = new.arrays.clone();
        added.retain(|array| self.config.array(&array.name).is_none());
        let started = served::start_all(&added, Assembly::Safe, &self.monitor).await;
        self.arrays.extend(started.context("a new array cannot start")?);
        self.attach(new).await
    }

    /// Returns what has changed, and the arrays that are no longer served.
    async fn adopt(&mut self, new: &Config, known: usize) -> (Reloaded, Vec<Served>) {
        let mut reloaded = Reloaded { changed: *new != self.config, ..Reloaded::default() };
        for (index, array) in self.arrays.iter_mut().enumerate() {
            let name = array.volume.name.clone();
            match new.array(&name) {
                None => reloaded.stopped.push(name),
                Some(settings) if index < known => array.adopt(settings).await,
                Some(_) => {
                    array.start_chores();
                    reloaded.started.push(name);
                }
            }
        }
        let place = |array: &Served| new.arrays.iter().position(|it| it.name == array.volume.name);
        let is_same = self.arrays.iter().map(place).eq((0..known).map(Some));
        let leaving: Vec<_> = self.arrays.extract_if(.., |array| place(array).is_none()).collect();
        // Or the new sampler would keep their members open.
        leaving.iter().for_each(|array| self.monitor.forget(&array.volume.name));
        self.arrays.sort_by_key(place);
        if !is_same {
            self.publish();
        }
        (reloaded, leaving)
    }
}
