//! Other people's servers, on loopback.

use std::net::TcpStream;
use std::path::Path;

use rustix::process::Signal;

use crate::harness::{Process, free_port, tool};

/// A server that can be killed, and started again on the same port.
pub(crate) struct Peer {
    pub port: u16,
    words: Vec<String>,
    process: Option<Process>,
}

impl Peer {
    /// `nbdkit OPTIONS file FILE PARAMETERS`.
    pub(crate) fn nbdkit(options: &[&str], file: &Path, parameters: &[&str]) -> Self {
        let plugin = ["file", file.to_str().unwrap()];
        Self::start(
            "nbdkit",
            &[&["--foreground", "--ipaddr=127.0.0.1"], options, &plugin, parameters].concat(),
        )
    }

    /// A blank export of 1 MiB, with shell `commands` for the requests that matter.
    pub(crate) fn scripted(commands: &[&str]) -> Self {
        let fixed = [
            "--foreground",
            "--ipaddr=127.0.0.1",
            "eval",
            "get_size=echo 1M",
            "pread=head -c $3 /dev/zero",
        ];
        Self::start("nbdkit", &[&fixed, commands].concat())
    }

    pub(crate) fn qemu_nbd(options: &[&str], file: &Path) -> Self {
        let fixed =
            ["--bind=127.0.0.1", "--format=raw", "--persistent", "--shared=0", "--discard=unmap"];
        Self::start("qemu-nbd", &[&fixed, options, &[file.to_str().unwrap()]].concat())
    }

    fn start(program: &str, arguments: &[&str]) -> Self {
        let port = free_port();
        let mut words = vec![program.to_owned(), format!("--port={port}")];
        words.extend(arguments.iter().map(|&word| word.to_owned()));
        let mut peer = Self { port, words, process: None };
        peer.restart();
        peer
    }

    pub(crate) fn uri(&self) -> String {
        format!("nbd://127.0.0.1:{}", self.port)
    }

    pub(crate) fn signal(&mut self, signal: Signal) {
        self.process.as_mut().unwrap().signal(signal);
    }

    pub(crate) fn log(&self) -> String {
        self.process.as_ref().unwrap().stderr()
    }

    pub(crate) fn kill(&mut self) {
        self.process = None;
    }

    pub(crate) fn restart(&mut self) {
        self.kill();
        let mut process = Process::spawn(tool(&self.words[0], &[]).args(&self.words[1..]));
        process.wait_until("its port to open", |_| {
            TcpStream::connect(("127.0.0.1", self.port)).is_ok()
        });
        self.process = Some(process);
    }
}
