//! Arbitrary bytes never panic or hang a parser.

use std::io::Write;

use proptest::collection::vec;
use proptest::prelude::*;
use proptest::sample::select;
use proptest::test_runner::{Config, RngSeed, TestRunner};

use super::support::TestServer;
use super::support::wire::*;
use crate::harness::wait_until;

const SEED: u64 = 1;

fn check<S: Strategy>(cases: u32, strategy: S, test: impl Fn(S::Value)) {
    let config = Config {
        cases,
        rng_seed: RngSeed::Fixed(SEED),
        failure_persistence: None,
        ..Config::default()
    };
    let result = TestRunner::new(config).run(&strategy, |value| {
        test(value);
        Ok(())
    });
    result.unwrap_or_else(|failure| panic!("seed {SEED}: {failure}"));
}

/// Mostly the values at which parsers go wrong.
fn number() -> impl Strategy<Value = u32> + Clone {
    prop_oneof![4 => 0..20u32, 1 => select(&[4096, 1 << 15, 1 << 16, 1 << 31, u32::MAX][..]), 1 => any::<u32>()]
}

fn noise() -> impl Strategy<Value = Vec<u8>> + Clone {
    let queries = select(vec![export_query(""), export_query("b"), allocation_query("")]);
    let numbers =
        vec(number(), 0..4).prop_map(|all| all.into_iter().flat_map(u32::to_be_bytes).collect());
    prop_oneof![queries, numbers, vec(any::<u8>(), 0..40)]
}

fn requests() -> impl Strategy<Value = Vec<u8>> + Clone {
    let offset =
        prop_oneof![number().prop_map(u64::from), number().prop_map(|n| u64::MAX - u64::from(n))];
    (0..9u32, select(&[0, 0, 0, 1, 2, 8, 16][..]), offset, number())
        .prop_map(|(command, flags, offset, len)| request(flags << 16 | command, 0, offset, len))
}

fn options() -> impl Strategy<Value = Vec<u8>> + Clone {
    (number(), noise())
        .prop_map(|(code, data)| [b"IHAVEOPT", &code.to_be_bytes()[..], &counted(&data)].concat())
}

/// Replies to the options that our client sends, in its order.
fn option_replies() -> impl Strategy<Value = Vec<u8>> {
    let to = |option: u32| {
        let reply = move |kind: u32, data: &[u8]| {
            [
                &0x0003_e889_0455_65a9_u64.to_be_bytes()[..],
                &option.to_be_bytes(),
                &kind.to_be_bytes(),
                &counted(data),
            ]
            .concat()
        };
        let one = (select(&[3, 3, 4, ERR_UNSUP][..]), select(&[0, 3][..]), noise());
        let several =
            joined(one.prop_map(move |(kind, info, data)| {
                reply(kind, &[&[0, info], &data[..]].concat())
            }));
        several.prop_map(move |replies| [replies, reply(ACK, &[])].concat())
    };
    [STRUCTURED_REPLY, SET_META_CONTEXT, GO].map(to).prop_map(|all| all.concat())
}

fn chunks() -> impl Strategy<Value = Vec<u8>> {
    let kinds = select(&[0, 1, 1, 2, 5, 0x8001][..]);
    (0..2u32, kinds, 0..3u64, 0..20u64, noise()).prop_map(|(flags, kind, cookie, offset, data)| {
        let body = counted(&[&offset.to_be_bytes()[..], &data].concat());
        [b"\x66\x8e\x33\xef", &(flags << 16 | kind).to_be_bytes()[..], &cookie.to_be_bytes(), &body]
            .concat()
    })
}

fn joined(piece: impl Strategy<Value = Vec<u8>>) -> impl Strategy<Value = Vec<u8>> {
    vec(piece, 0..6).prop_map(|pieces| pieces.concat())
}

#[test]
fn no_parser_panics() {
    let short_option =
        (0..12u8, noise()).prop_map(|(code, data)| [vec![code, data.len() as u8], data].concat());
    let session = (joined(short_option), joined(requests()))
        .prop_map(|(options, requests)| [options, vec![7, 6], export_query(""), requests].concat());
    let words = select(
        &["/", ":", "[", "]", "?", "&", "=", "%", "%00", "é", "1", "socket", "tls-hostname"][..],
    );
    let uri = (select(&["nbd", "nbds", "nbds+unix"][..]), vec(words, 0..10))
        .prop_map(|(scheme, words)| format!("{scheme}://{}", words.concat()).into_bytes());
    let input = prop_oneof![joined(noise()), session, option_replies(), joined(chunks()), uri];
    check(3000, input, |bytes| raidd::nbd::fuzz::parse_everything(&bytes));
}

#[test]
fn a_live_server_closes_every_garbled_connection_and_goes_on() {
    let server = TestServer::start();
    let in_handshake = (Just(false), joined(prop_oneof![5 => options(), 1 => noise()]));
    let in_transmission = (Just(true), joined(prop_oneof![5 => requests(), 1 => noise()]));
    check(400, prop_oneof![in_handshake, in_transmission], |(is_open, bytes)| {
        let mut wire = if is_open { server.connect() } else { server.dial().greet(3) };
        // The server may well close first.
        _ = wire.stream.write_all(&bytes);
        wire.hang_up();
        wire.drain();
    });
    // A session that panicked would never be counted out.
    wait_until("every session to end", || *server.seen.connections.lock() == 0);
    assert_eq!(server.connect().write(0, &[7; 512]), 0);
}
