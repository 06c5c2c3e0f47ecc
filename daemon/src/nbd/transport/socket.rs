//! A connected TCP or Unix socket.

use std::io::{self, IoSlice};
use std::os::fd::{AsRawFd, OwnedFd};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec};
use rustix::net::{AddressFamily, RecvFlags, SendAncillaryBuffer, SendFlags, Shutdown, sockopt};
use tokio::io::unix::AsyncFd;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::{TcpStream, UnixStream};

/// Room for several large replies. The kernel caps it at `net.core.wmem_max`.
const UNIX_SEND_BUFFER_BYTES: usize = 4 << 20;

/// A peer that vanished without a word is noticed after about a minute.
const KEEPALIVE_IDLE: Duration = Duration::from_secs(30);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);
const KEEPALIVE_PROBES: u32 = 3;

/// A socket that asks about room to write only while it has none.
///
/// tokio's own sockets always ask, and the kernel then wakes a worker each time the peer of a
/// Unix socket reads something.
pub(crate) struct Socket {
    reader: AsyncFd<Arc<OwnedFd>>,
    /// A duplicate, because epoll takes each descriptor once.
    writer: Arc<OwnedFd>,
    awaiting_room: Option<AsyncFd<Arc<OwnedFd>>>,
    family: AddressFamily,
}

impl Socket {
    /// Buffer sizes are left alone: setting them would switch off the kernel's own tuning.
    pub(crate) fn tcp(stream: TcpStream) -> io::Result<Self> {
        stream.set_nodelay(true)?;
        sockopt::set_socket_keepalive(&stream, true)?;
        sockopt::set_tcp_keepidle(&stream, KEEPALIVE_IDLE)?;
        sockopt::set_tcp_keepintvl(&stream, KEEPALIVE_INTERVAL)?;
        sockopt::set_tcp_keepcnt(&stream, KEEPALIVE_PROBES)?;
        Self::new(stream.into_std()?.into(), AddressFamily::INET)
    }

    pub(crate) fn unix(stream: UnixStream) -> io::Result<Self> {
        sockopt::set_socket_send_buffer_size(&stream, UNIX_SEND_BUFFER_BYTES)?;
        Self::new(stream.into_std()?.into(), AddressFamily::UNIX)
    }

    fn new(fd: OwnedFd, family: AddressFamily) -> io::Result<Self> {
        let writer = Arc::new(fd.try_clone()?);
        Ok(Self {
            reader: watch(Arc::new(fd), Interest::READABLE)?,
            writer,
            awaiting_room: None,
            family,
        })
    }

    /// Whether the peer has finished sending, even if some of what it sent is still unread.
    pub(crate) fn has_hung_up(&self) -> io::Result<bool> {
        let mut fds = [PollFd::new(&self.reader, PollFlags::RDHUP)];
        let at_once = Timespec::default();
        Ok(rustix::io::retry_on_intr(|| rustix::event::poll(&mut fds, Some(&at_once)))? > 0)
    }

    /// The kernel's memory for what we have sent and the peer has not read. TCP cannot tell.
    #[allow(unsafe_code)]
    pub(crate) fn unread_bytes(&self) -> Option<usize> {
        if self.family != AddressFamily::UNIX {
            return None;
        }
        let mut bytes: libc::c_int = 0;
        // SAFETY: this request stores one `int` through the pointer, and the descriptor is open.
        let status =
            unsafe { libc::ioctl(self.writer.as_raw_fd(), libc::TIOCOUTQ, &raw mut bytes) };
        usize::try_from(bytes).ok().filter(|_| status == 0)
    }

    fn send(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let mut no_control = SendAncillaryBuffer::default();
        Ok(rustix::net::sendmsg(&self.writer, slices, &mut no_control, SendFlags::NOSIGNAL)?)
    }
}

#[allow(unsafe_code)]
fn watch(fd: Arc<OwnedFd>, interest: Interest) -> io::Result<AsyncFd<Arc<OwnedFd>>> {
    // SAFETY: the descriptor stays open and unchanged for as long as the registration holds `fd`.
    Ok(unsafe { AsyncFd::register_with_interest(fd, interest) }?)
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        loop {
            let mut readiness = ready!(self.reader.poll_read_ready(cx))?;
            let room = buf.initialize_unfilled();
            let wanted = room.len();
            let received =
                readiness.try_io(|fd| Ok(rustix::net::recv(fd, room, RecvFlags::empty())?.0));
            let Ok(received) = received else { continue };
            let len = received?;
            // A short read emptied the socket, so no call need be spent on learning that.
            if 0 < len && len < wanted {
                readiness.clear_ready();
            }
            buf.advance(len);
            return Poll::Ready(Ok(()));
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        loop {
            if let Some(registration) = &self.awaiting_room {
                ready!(registration.poll_write_ready(cx))?.retain_ready();
                self.awaiting_room = None;
            }
            match self.send(slices) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    let writer = Arc::clone(&self.writer);
                    self.awaiting_room = Some(watch(writer, Interest::WRITABLE)?);
                }
                result => return Poll::Ready(result),
            }
        }
    }

    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(rustix::net::shutdown(&self.writer, Shutdown::Write)?))
    }
}
