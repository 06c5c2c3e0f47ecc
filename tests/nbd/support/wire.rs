//! A client that can misbehave. It shares no code or constant with the server.

use std::fs::File;
use std::io::{ErrorKind, Read, Write};
use std::net::TcpStream;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;

use rustix::net::sockopt::{Timeout, set_socket_timeout};

use crate::harness::PATIENCE;

pub(crate) const EXPORT_NAME: u32 = 1;
pub(crate) const ABORT: u32 = 2;
pub(crate) const LIST: u32 = 3;
pub(crate) const STARTTLS: u32 = 5;
pub(crate) const INFO: u32 = 6;
pub(crate) const GO: u32 = 7;
pub(crate) const STRUCTURED_REPLY: u32 = 8;
pub(crate) const SET_META_CONTEXT: u32 = 10;

pub(crate) const ACK: u32 = 1;
pub(crate) const ERR_UNSUP: u32 = 0x8000_0001;
pub(crate) const ERR_POLICY: u32 = 0x8000_0002;
pub(crate) const ERR_INVALID: u32 = 0x8000_0003;
pub(crate) const ERR_TLS_REQD: u32 = 0x8000_0005;
pub(crate) const ERR_UNKNOWN: u32 = 0x8000_0006;
pub(crate) const ERR_TOO_BIG: u32 = 0x8000_0009;

/// Commands. The upper half of the word holds their flags.
pub(crate) const READ: u32 = 0;
pub(crate) const WRITE: u32 = 1;
pub(crate) const DISC: u32 = 2;
pub(crate) const FLUSH: u32 = 3;
pub(crate) const TRIM: u32 = 4;
pub(crate) const CACHE: u32 = 5;
pub(crate) const WRITE_ZEROES: u32 = 6;
pub(crate) const BLOCK_STATUS: u32 = 7;
pub(crate) const FUA: u32 = 1 << 16;

pub(crate) const EPERM: u32 = 1;
pub(crate) const EIO: u32 = 5;
pub(crate) const EINVAL: u32 = 22;
pub(crate) const ENOSPC: u32 = 28;

pub(crate) struct Wire<S = File> {
    pub stream: S,
}

impl Wire {
    fn new(socket: OwnedFd) -> Self {
        for direction in [Timeout::Recv, Timeout::Send] {
            set_socket_timeout(&socket, direction, Some(PATIENCE)).unwrap();
        }
        Self { stream: socket.into() }
    }

    pub(crate) fn unix(path: &Path) -> Self {
        Self::new(UnixStream::connect(path).unwrap().into())
    }

    pub(crate) fn tcp(port: u16) -> Self {
        let stream = TcpStream::connect(("127.0.0.1", port)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self::new(stream.into())
    }

    /// Ends our side of the stream. Replies can still be read.
    pub(crate) fn hang_up(&self) {
        rustix::net::shutdown(&self.stream, rustix::net::Shutdown::Write).unwrap();
    }

    /// Waits until the server has sent something, and leaves it unread.
    pub(crate) fn await_input(&self) {
        rustix::net::recv(&self.stream, &mut [0], rustix::net::RecvFlags::PEEK).unwrap();
    }
}

impl<S: Read + Write> Wire<S> {
    #[track_caller]
    pub(crate) fn send(&mut self, fields: &[&[u8]]) {
        self.stream.write_all(&fields.concat()).unwrap();
    }

    #[track_caller]
    pub(crate) fn take(&mut self, len: u32) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        self.stream.read_exact(&mut bytes).unwrap();
        bytes
    }

    #[track_caller]
    fn number(&mut self, len: u32) -> u64 {
        self.take(len).into_iter().fold(0, |number, byte| number << 8 | u64::from(byte))
    }

    /// Reads until the server closes, and returns how much that was.
    #[track_caller]
    pub(crate) fn drain(&mut self) -> usize {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            assert_eq!(error.kind(), ErrorKind::ConnectionReset);
        }
        bytes.len()
    }

    #[track_caller]
    pub(crate) fn greet(mut self, flags: u32) -> Self {
        assert_eq!(self.take(18), b"NBDMAGICIHAVEOPT\0\x03");
        self.send(&[&flags.to_be_bytes()]);
        self
    }

    pub(crate) fn send_option(&mut self, option: u32, data: &[u8]) {
        self.send(&[b"IHAVEOPT", &option.to_be_bytes(), &counted(data)]);
    }

    /// The type of the last reply to an option, and the data of all of them.
    #[track_caller]
    pub(crate) fn option(&mut self, option: u32, data: &[u8]) -> (u32, Vec<u8>) {
        self.send_option(option, data);
        let mut all_data = Vec::new();
        loop {
            assert_eq!((self.number(8), self.number(4)), (0x0003_e889_0455_65a9, option.into()));
            let (kind, len) = (self.number(4) as u32, self.number(4) as u32);
            all_data.extend(self.take(len));
            if kind == ACK || kind >= 1 << 31 {
                return (kind, all_data);
            }
        }
    }

    /// The whole handshake, as nbd-client does it.
    #[track_caller]
    pub(crate) fn open(self, name: &str) -> Self {
        let mut wire = self.greet(3);
        assert_eq!(wire.option(GO, &export_query(name)).0, ACK);
        wire
    }

    pub(crate) fn submit(&mut self, command: u32, cookie: u64, offset: u64, len: u32) {
        self.send(&[&request(command, cookie, offset, len)]);
    }

    pub(crate) fn submit_write(&mut self, cookie: u64, offset: u64, data: &[u8]) {
        self.send(&[&request(WRITE, cookie, offset, data.len() as u32), data]);
    }

    /// The cookie and the error of a simple reply.
    #[track_caller]
    pub(crate) fn reply(&mut self) -> (u64, u32) {
        assert_eq!(self.number(4), 0x6744_6698);
        let error = self.number(4) as u32;
        (self.number(8), error)
    }

    /// Runs a command that moves no data, and returns its error.
    #[track_caller]
    pub(crate) fn command(&mut self, command: u32, offset: u64, len: u32) -> u32 {
        self.submit(command, 0, offset, len);
        self.reply().1
    }

    /// Returns the write's error.
    #[track_caller]
    pub(crate) fn write(&mut self, offset: u64, data: &[u8]) -> u32 {
        self.submit_write(0, offset, data);
        self.reply().1
    }

    #[track_caller]
    pub(crate) fn read(&mut self, offset: u64, len: u32) -> Vec<u8> {
        assert_eq!(self.command(READ, offset, len), 0);
        self.take(len)
    }
}

pub(crate) fn request(command: u32, cookie: u64, offset: u64, len: u32) -> Vec<u8> {
    let fields: [&[u8]; 5] = [
        b"\x25\x60\x95\x13",
        &command.to_be_bytes(),
        &cookie.to_be_bytes(),
        &offset.to_be_bytes(),
        &len.to_be_bytes(),
    ];
    fields.concat()
}

/// `bytes` after their length.
pub(crate) fn counted(bytes: &[u8]) -> Vec<u8> {
    [&(bytes.len() as u32).to_be_bytes(), bytes].concat()
}

/// The data of a GO or INFO that asks for nothing in particular.
pub(crate) fn export_query(name: &str) -> Vec<u8> {
    [counted(name.as_bytes()), vec![0, 0]].concat()
}

/// The data of a SET_META_CONTEXT for `base:allocation`.
pub(crate) fn allocation_query(name: &str) -> Vec<u8> {
    [counted(name.as_bytes()), vec![0, 0, 0, 1], counted(b"base:allocation")].concat()
}
