//! How a mark gets from `raidd mark` to the recorder.
//!
//! The sender connects, sends the text, shuts its side down, and waits for the answer `ok`. So the
//! mark has its place in the history before the workload goes on.

use std::io::{Read, Write};
use std::net::Shutdown;

use anyhow::{Context, ensure};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};

use super::Recorder;
use crate::crashtest::log::MAX_MARK_BYTES;

/// The socket. It is empty for a check, which may well run the same program as the workload.
pub(crate) const VARIABLE: &str = "RAIDD_MARK_SOCKET";
const ANSWER: &[u8] = b"ok";

/// Tells the `raidd crashtest` that has started this process.
pub(crate) fn send(text: &str) -> anyhow::Result<()> {
    let socket = std::env::var_os(VARIABLE).with_context(|| {
        format!("${VARIABLE} is not set; run `raidd mark` from the workload of `raidd crashtest`")
    })?;
    ensure!(is_valid(text), "a mark has at most {MAX_MARK_BYTES} bytes; write a hash or a count");
    if socket.is_empty() {
        return Ok(());
    }
    let mut answer = Vec::new();
    let mut exchange = || {
        let mut stream = std::os::unix::net::UnixStream::connect(&socket)?;
        stream.write_all(text.as_bytes())?;
        stream.shutdown(Shutdown::Write)?;
        stream.read_to_end(&mut answer)
    };
    exchange()
        .with_context(|| format!("cannot reach `raidd crashtest` at {}", socket.display()))?;
    ensure!(answer == ANSWER, "`raidd crashtest` has stopped recording");
    Ok(())
}

/// A log can hold it, and so can an environment variable.
fn is_valid(text: &str) -> bool {
    text.len() <= MAX_MARK_BYTES && !text.contains('\0')
}

pub(crate) async fn listen(listener: UnixListener, recorder: Recorder) {
    while let Ok((stream, _)) = listener.accept().await {
        // A sender that gets no answer reports that itself.
        tokio::spawn(receive(stream, recorder.clone()));
    }
}

async fn receive(mut stream: UnixStream, recorder: Recorder) -> std::io::Result<()> {
    let mut text = String::new();
    (&mut stream).take(MAX_MARK_BYTES as u64 + 1).read_to_string(&mut text).await?;
    if is_valid(&text) {
        recorder.mark(text);
        stream.write_all(ANSWER).await?;
    }
    Ok(())
}
