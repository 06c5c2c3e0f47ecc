//! The NBD driver's netlink commands, from `linux/nbd-netlink.h`. Integers are in host order.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use rustix::net::{AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, netlink};

const HEADER_BYTES: usize = 16;
/// The command, its version and padding.
const GENERIC_HEADER_BYTES: usize = 4;
const NESTED: u16 = 1 << 15;

#[derive(Clone, Copy)]
pub(crate) enum Command {
    Connect = 1,
    Reconfigure = 3,
}

#[derive(Clone, Copy)]
pub(crate) enum Attribute<'a> {
    Index(u32),
    SizeBytes(u64),
    SectorBytes(u64),
    /// With 0, a slow request never costs its connection.
    TimeoutSeconds(u64),
    ServerFlags(u64),
    DisconnectOnClose(bool),
    Socket(BorrowedFd<'a>),
    /// How long requests wait for a new socket.
    DeadConnectionSeconds(u64),
    /// Once set, it must be repeated in every later command.
    Backend(&'a str),
}

impl Attribute<'_> {
    fn encode(self) -> Vec<u8> {
        match self {
            Self::Index(index) => attribute(1, &index.to_ne_bytes()),
            Self::SizeBytes(bytes) => attribute(2, &bytes.to_ne_bytes()),
            Self::SectorBytes(bytes) => attribute(3, &bytes.to_ne_bytes()),
            Self::TimeoutSeconds(seconds) => attribute(4, &seconds.to_ne_bytes()),
            Self::ServerFlags(flags) => attribute(5, &flags.to_ne_bytes()),
            Self::DisconnectOnClose(is_on) => attribute(6, &(u64::from(is_on) << 1).to_ne_bytes()),
            Self::Socket(socket) => {
                let descriptor = attribute(1, &socket.as_raw_fd().to_ne_bytes());
                attribute(7 | NESTED, &attribute(1 | NESTED, &descriptor))
            }
            Self::DeadConnectionSeconds(seconds) => attribute(8, &seconds.to_ne_bytes()),
            Self::Backend(name) => attribute(10, format!("{name}\0").as_bytes()),
        }
    }
}

/// Blocks until the driver has carried out `command`.
pub(crate) fn send(command: Command, attributes: &[Attribute<'_>]) -> io::Result<()> {
    let attributes: Vec<_> = attributes.iter().flat_map(|attribute| attribute.encode()).collect();
    call(family()?, command as u8, &attributes).map(drop)
}

/// The number that the driver's messages have on this boot.
fn family() -> io::Result<u16> {
    let name = attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"nbd\0");
    let reply = call(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &name)?;
    let mut rest = reply.get(HEADER_BYTES + GENERIC_HEADER_BYTES..).unwrap_or_default();
    while let &[len_0, len_1, kind_0, kind_1, value_0, value_1, ..] = rest {
        if u16::from_ne_bytes([kind_0, kind_1]) == libc::CTRL_ATTR_FAMILY_ID as u16 {
            return Ok(u16::from_ne_bytes([value_0, value_1]));
        }
        let len = usize::from(u16::from_ne_bytes([len_0, len_1])).max(4).next_multiple_of(4);
        rest = rest.get(len..).unwrap_or_default();
    }
    Err(io::ErrorKind::InvalidData.into())
}

/// Returns the first message of the answer, unless that is an error.
fn call(family: u16, command: u8, attributes: &[u8]) -> io::Result<Vec<u8>> {
    let len = (HEADER_BYTES + GENERIC_HEADER_BYTES + attributes.len()) as u32;
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    let header = [&len.to_ne_bytes()[..], &family.to_ne_bytes(), &flags.to_ne_bytes(), &[0; 8]];
    let message = [&header.concat(), &[command, 1, 0, 0][..], attributes].concat();

    let (domain, protocol) = (AddressFamily::NETLINK, Some(netlink::GENERIC));
    let socket = rustix::net::socket_with(domain, SocketType::RAW, SocketFlags::CLOEXEC, protocol)?;
    rustix::net::send(&socket, &message, SendFlags::empty())?;
    let mut reply = vec![0; 4096];
    rustix::io::retry_on_intr(|| rustix::net::recv(&socket, &mut reply[..], RecvFlags::empty()))?;
    let is_verdict = reply[4..6] == (libc::NLMSG_ERROR as u16).to_ne_bytes();
    match i32::from_ne_bytes([reply[16], reply[17], reply[18], reply[19]]) {
        negated if is_verdict && negated != 0 => Err(io::Error::from_raw_os_error(-negated)),
        _ => Ok(reply),
    }
}

fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let len = 4 + value.len() as u16;
    let mut bytes = [&len.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(4), 0);
    bytes
}
