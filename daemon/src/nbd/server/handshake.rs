//! Carries a [`Negotiation`] over a socket.
//!
//! Nothing is read ahead, so no plaintext can pass for part of a TLS session.

use std::io;
use std::time::Duration;

use bytes::BufMut;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tracing::warn;

use super::negotiation::{Availability, Negotiation, Security, Step};
use super::terms::{Offer, Terms};
use super::{Client, Opened, Server};
use crate::clock::{sleep, timeout};
use crate::export::{Export, Registration};
use crate::nbd::protocol::MAX_PAYLOAD_BYTES;
use crate::nbd::protocol::Violation;
use crate::nbd::protocol::option::{
    FIXED_NEWSTYLE, GREETING_MAGIC, MAX_OPTION_BYTES, NO_ZEROES, OPTION_MAGIC, OptionCode,
};
use crate::nbd::transport::{self, Socket};

/// How long a stopping server goes on telling a client so.
const NOTICE: Duration = Duration::from_millis(250);

const WRITER_GRACE: Duration = Duration::from_millis(200);

/// Returns `None` if the client left without opening an export.
pub(crate) async fn run(
    server: &Server,
    client: &Client,
    socket: Socket,
) -> io::Result<Option<Opened>> {
    let notice_given = async {
        server.stopping.cancelled().await;
        sleep(NOTICE).await;
    };
    tokio::select! {
        result = timeout(server.limits.handshake_timeout, negotiate(server, client, socket)) => {
            result.ok_or(io::ErrorKind::TimedOut)?
        }
        () = notice_given => Ok(None),
    }
}

async fn negotiate(
    server: &Server,
    client: &Client,
    mut socket: Socket,
) -> io::Result<Option<Opened>> {
    let mut greeting = Vec::new();
    greeting.put_u64(GREETING_MAGIC);
    greeting.put_u64(OPTION_MAGIC);
    greeting.put_u16(FIXED_NEWSTYLE | NO_ZEROES);
    socket.write_all(&greeting).await?;
    let flags = socket.read_u32().await?;

    let exports = server.exports.now();
    let security = if client.tls.is_some() { Security::TlsDue } else { Security::Plain };
    let (mut step, mut registration) =
        answer_options(server, client, &exports, &mut socket, Negotiation::new(flags, security)?)
            .await?;
    let mut stream = match (&step, &client.tls) {
        (Step::StartTls, Some(tls)) => {
            let mut stream = tls.accept(socket).await.inspect_err(|error| {
                warn!(
                    peer = client.peer.name,
                    "TLS with a client failed: {error}; check its certificates"
                );
            })?;
            // A new negotiation, so that nothing agreed in plaintext survives.
            (step, registration) = answer_options(
                server,
                client,
                &exports,
                &mut stream,
                Negotiation::new(flags, Security::Tls)?,
            )
            .await?;
            stream
        }
        _ => transport::plain(socket),
    };
    match step {
        Step::Transmit(terms) => {
            let export = exports[terms.export_index].for_client();
            Ok(Some(Opened { stream, export, terms, registration }))
        }
        _ => stream.shutdown().await.map(|()| None),
    }
}

/// Answers options until one calls for something else.
async fn answer_options(
    server: &Server,
    client: &Client,
    exports: &[Export],
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    mut negotiation: Negotiation,
) -> io::Result<(Step, Option<Registration>)> {
    loop {
        let (option, data) = read_option(stream).await?;
        if matches!(option, OptionCode::GO | OptionCode::EXPORT_NAME) {
            let_last_writer_leave(exports, client).await;
        }
        let offers: Vec<_> = exports.iter().map(|it| Offer::new(it, &client.peer)).collect();
        let is_stopping = server.stopping.is_cancelled();
        let availability = if is_stopping { Availability::Stopping } else { client.availability };
        let (replies, step) = negotiation.answer(option, data.as_deref(), &offers, availability);
        if availability == Availability::Full
            && matches!(option, OptionCode::GO | OptionCode::EXPORT_NAME)
        {
            let limit = server.limits.max_connections;
            warn!(peer = client.peer.name, "refused a client: all {limit} connections are in use");
        }
        let registration = match step {
            Step::Transmit(terms) => Some(register(exports, client, &terms)?),
            _ => None,
        };
        // In one write: nbd-client does not put a reply together from several reads.
        stream.write_all(&replies).await?;
        stream.flush().await?;
        if step != Step::Continue {
            return Ok((step, registration));
        }
    }
}

/// A writer that has just closed its connection may not have been missed yet.
async fn let_last_writer_leave(exports: &[Export], client: &Client) {
    let waiting = async {
        while exports.iter().any(|export| export.clients.is_taken_from(&client.peer)) {
            sleep(WRITER_GRACE / 20).await;
        }
    };
    timeout(WRITER_GRACE, waiting).await;
}

fn register(exports: &[Export], client: &Client, terms: &Terms) -> io::Result<Registration> {
    let export = &exports[terms.export_index];
    if terms.access != export.access {
        warn!(peer = client.peer.name, "another client may write, so this one can only read");
    }
    let registration = export.clients.register(&client.peer, terms.access);
    registration.ok_or_else(|| io::Error::other("another writer came first, or the export is gone"))
}

/// The next option, with its data unless there was too much to keep.
async fn read_option(
    stream: &mut (impl AsyncRead + Unpin),
) -> io::Result<(OptionCode, Option<Vec<u8>>)> {
    if stream.read_u64().await? != OPTION_MAGIC {
        return Err(Violation("an option has the wrong magic number").into());
    }
    let option = OptionCode(stream.read_u32().await?);
    let len = stream.read_u32().await?;
    if len > MAX_PAYLOAD_BYTES {
        return Err(Violation("an option is absurdly long").into());
    }
    if len > MAX_OPTION_BYTES {
        tokio::io::copy(&mut stream.take(len.into()), &mut tokio::io::sink()).await?;
        return Ok((option, None));
    }
    let mut data = vec![0; len as usize];
    stream.read_exact(&mut data).await?;
    Ok((option, Some(data)))
}
