//! Who is connected to an export, and which of them may write.

use std::collections::BTreeMap;
use std::sync::Arc;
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

#[derive(Default)]
pub(crate) struct Clients {
    writers: Writers,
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
    pub fn new(writers: Writers) -> Self {
        Self { writers, connections: Mutex::default() }
    }

    /// Whether another client keeps `peer` from writing.
    pub fn is_taken_from(&self, peer: &Peer) -> bool {
        self.has_rival(&self.connections.lock(), peer)
    }

    /// Whether `peer`'s further connections would be known as its own, where that matters.
    pub fn takes_several_from(&self, peer: &Peer) -> bool {
        self.writers == Writers::Any || peer.pid.is_some()
    }

    /// Returns `None` if `peer` is to write and another client has come first.
    pub fn register(self: &Arc<Self>, peer: &Peer, access: Access) -> Option<Registration> {
        let mut connections = self.connections.lock();
        if access == Access::ReadWrite && self.has_rival(&connections, peer) {
            return None;
        }
        let number = connections.last_key_value().map_or(0, |(last, _)| last + 1);
        connections
            .insert(number, Connection { peer: peer.clone(), access, since: SystemTime::now() });
        Some(Registration { clients: self.clone(), number })
    }

    pub fn list(&self) -> Vec<ClientStatus> {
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
        self.writers == Writers::One && connections.values().any(is_rival)
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        self.clients.connections.lock().remove(&self.number);
    }
}
