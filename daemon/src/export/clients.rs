//! Who is connected to an export, and which of them may write.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use parking_lot::Mutex;
use raidcore::array::Access;
use serde::{Deserialize, Serialize};

/// The other end of a connection.
#[derive(Clone, Debug)]
pub(crate) struct Peer {
    /// For the log and the status.
    pub name: String,
    /// Where this is not known, each connection counts as a client of its own.
    pub pid: Option<i32>,
}

/// One client, with all its connections.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[non_exhaustive]
pub struct ClientStatus {
    pub peer: String,
    pub connections: usize,
    pub read_only: bool,
    pub connected_unix_seconds: u64,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Writers {
    #[default]
    Any,
    /// While one client may write, the others are offered the export read-only.
    One,
}

impl Writers {
    pub(crate) fn of(is_single: bool) -> Self {
        if is_single { Self::One } else { Self::Any }
    }
}

#[derive(Default)]
pub(crate) struct Clients {
    writers: Mutex<Writers>,
    /// Whether the export is about to go. It is set, and heeded, with the connections locked.
    is_closed: AtomicBool,
    /// In the order of their arrival.
    connections: Mutex<BTreeMap<u64, Connection>>,
}

struct Connection {
    peer: Peer,
    access: Access,
    since: SystemTime,
}

/// A connection is listed until this is dropped.
pub(crate) struct Registration {
    clients: Arc<Clients>,
    number: u64,
}

impl Clients {
    pub(crate) fn new(writers: Writers) -> Self {
        Self { writers: writers.into(), ..Self::default() }
    }

    /// Those who are connected keep their access.
    pub(crate) fn set_writers(&self, writers: Writers) {
        *self.writers.lock() = writers;
    }

    /// Lets nobody else in, provided that nobody is connected. Returns whether it did.
    pub(crate) fn close(&self) -> bool {
        let connections = self.connections.lock();
        self.is_closed.store(connections.is_empty(), Relaxed);
        connections.is_empty()
    }

    pub(crate) fn reopen(&self) {
        self.is_closed.store(false, Relaxed);
    }

    /// Whether another client keeps `peer` from writing.
    pub(crate) fn is_taken_from(&self, peer: &Peer) -> bool {
        self.has_rival(&self.connections.lock(), peer)
    }

    /// Whether `peer`'s further connections would be known as its own, where that matters.
    pub(crate) fn takes_several_from(&self, peer: &Peer) -> bool {
        *self.writers.lock() == Writers::Any || peer.pid.is_some()
    }

    /// Returns `None` if `peer` is to write and another client has come first, or if it is closed.
    pub(crate) fn register(self: &Arc<Self>, peer: &Peer, access: Access) -> Option<Registration> {
        let mut connections = self.connections.lock();
        let is_second = access == Access::ReadWrite && self.has_rival(&connections, peer);
        if is_second || self.is_closed.load(Relaxed) {
            return None;
        }
        let number = connections.last_key_value().map_or(0, |(last, _)| last + 1);
        connections
            .insert(number, Connection { peer: peer.clone(), access, since: SystemTime::now() });
        Some(Registration { clients: self.clone(), number })
    }

    pub(crate) fn list(&self) -> Vec<ClientStatus> {
        let mut clients: Vec<ClientStatus> = Vec::new();
        for Connection { peer, access, since } in self.connections.lock().values() {
            let read_only = *access == Access::ReadOnly;
            let is_same =
                |it: &&mut ClientStatus| it.peer == peer.name && it.read_only == read_only;
            match clients.iter_mut().find(is_same) {
                Some(client) => client.connections += 1,
                None => clients.push(ClientStatus {
                    peer: peer.name.clone(),
                    connections: 1,
                    read_only,
                    connected_unix_seconds: since
                        .duration_since(SystemTime::UNIX_EPOCH)
                        .unwrap_or_default()
                        .as_secs(),
                }),
            }
        }
        clients
    }

    fn has_rival(&self, connections: &BTreeMap<u64, Connection>, peer: &Peer) -> bool {
        let is_rival = |other: &Connection| {
            other.access == Access::ReadWrite && (peer.pid.is_none() || other.peer.pid != peer.pid)
        };
        *self.writers.lock() == Writers::One && connections.values().any(is_rival)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.clients.connections.lock().remove(&self.number);
    }
}
