//! An entry point for fuzzers and property tests.

use bytes::Buf;
use futures_util::FutureExt;
use raidcore::array::Access;

use super::client::replies::ReplyReader;
use super::client::{Uri, handshake};
use super::protocol::option::{FIXED_NEWSTYLE, OptionCode};
use super::protocol::request::{Command, Request, leads_to_disconnect};
use super::server::check_request;
use super::server::negotiation::{Availability, Negotiation, Security, Step};
use super::server::terms::{Offer, Terms};

/// Gives `bytes` to every parser of both ends. It needs no runtime and does no I/O.
pub fn parse_everything(bytes: &[u8]) {
    as_client_messages(bytes);
    // Readers of a slice are always ready.
    as_server_messages(bytes).now_or_never();
    _ = String::from_utf8_lossy(bytes).parse::<Uri>();
}

/// Options, each as a byte of code, a byte of length and the data; then requests.
fn as_client_messages(mut bytes: &[u8]) -> Option<()> {
    let offer = |name, access| Offer {
        name,
        description: "",
        size_bytes: 1 << 30,
        access,
        smallest_request_bytes: 1,
        takes_several_connections: true,
        rotates: false,
    };
    let offers = [offer("a", Access::ReadWrite), offer("b", Access::ReadOnly)];
    let mut negotiation = Negotiation::new(FIXED_NEWSTYLE.into(), Security::Plain).ok()?;
    loop {
        let (option, len) = (bytes.try_get_u8().ok()?, bytes.try_get_u8().ok()?);
        let data = bytes.split_off(..usize::from(len));
        let (_, step) =
            negotiation.answer(OptionCode(option.into()), data, &offers, Availability::Open);
        if let Step::Transmit(terms) = step {
            return as_requests(bytes, &terms);
        }
    }
}

fn as_requests(bytes: &[u8], terms: &Terms) -> Option<()> {
    leads_to_disconnect(bytes);
    for header in bytes.as_chunks().0 {
        let request = Request::decode(header).ok()?;
        if check_request(&request, terms).is_ok() && request.command != Command::Flush {
            assert!(request.offset + u64::from(request.len) <= terms.size_bytes);
            assert!(terms.access == Access::ReadWrite || !request.command.changes_data());
        }
    }
    Some(())
}

/// A greeting, replies to options, and replies to requests, each from the first byte.
async fn as_server_messages(bytes: &[u8]) {
    let stream = || tokio::io::join(bytes, tokio::io::sink());
    _ = handshake::greet(&mut stream()).await;
    _ = handshake::open_export(&mut stream(), FIXED_NEWSTYLE, "").await;

    let commands = [Command::Read, Command::Write, Command::BlockStatus];
    let sent = |cookie: u64| Some(Request::new(*commands.get(cookie as usize)?, 0, 16));
    let mut replies = ReplyReader::new(bytes);
    while let Ok((cookie, answer)) = replies.next(sent).await {
        assert!(cookie != 0 || answer.ok().is_none_or(|data| data.len() == 16));
    }
}
