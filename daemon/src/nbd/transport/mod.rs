//! Byte streams, for both ends.

mod ec_key;
mod send_queue;
mod socket;
pub(crate) mod tls;

pub(crate) use send_queue::{Frame, SendQueue};
pub(crate) use socket::Socket;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

/// A connection, before or after STARTTLS.
pub(crate) type Stream = Either<Socket, Box<TlsStream<Socket>>>;

pub(crate) fn plain(socket: Socket) -> Stream {
    Either::Left(socket)
}

pub(crate) fn encrypted(stream: impl Into<TlsStream<Socket>>) -> Stream {
    Either::Right(Box::new(stream.into()))
}

/// The socket under `stream`.
pub(crate) fn socket(stream: &Stream) -> &Socket {
    match stream {
        Either::Left(socket) => socket,
        Either::Right(tls) => tls.get_ref().0,
    }
}
