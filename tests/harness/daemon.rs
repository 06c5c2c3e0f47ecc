//! A running `raidd serve`.

use std::fs;
use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use rustix::process::Signal;
use serde_json::Value;
use tempfile::TempDir;

use super::{PATIENCE, Process, Run, free_port, raidd, temp_dir, tool};

/// A daemon on addresses of its own. Dropping it kills it, and shows its log if the test failed.
pub(crate) struct Daemon {
    pub process: Process,
    /// Its NBD socket, unless it listens on TCP.
    pub socket: PathBuf,
    /// Its NBD address, if it was given `--listen`.
    pub listen: Option<String>,
    pub control: PathBuf,
    /// Its HTTP address.
    pub metrics: String,
    folder: TempDir,
}

impl Daemon {
    /// Runs a `raidd serve ...` or `raidd demo ...` command and waits until it is ready. Adds
    /// `--unix`, `--control` and `--metrics` unless the command has them, each as two arguments.
    #[track_caller]
    pub(crate) fn serve(command: &mut Command) -> Self {
        let folder = temp_dir();
        let in_folder = |name| folder.path().join(name).to_str().unwrap().to_owned();
        let listen = value_of(command, "--listen");
        let socket = match listen {
            Some(_) => PathBuf::new(),
            None => value_or_add(command, "--unix", in_folder("nbd")).into(),
        };
        let control = value_or_add(command, "--control", in_folder("control")).into();
        let metrics = value_or_add(command, "--metrics", format!("127.0.0.1:{}", free_port()));
        let mut process = Process::spawn(command);
        process.wait_until("its NBD socket to open", |_| match &listen {
            Some(address) => TcpStream::connect(address).is_ok(),
            None => UnixStream::connect(&socket).is_ok(),
        });
        Self { process, socket, listen, control, metrics, folder }
    }

    /// The URI of the export with the empty name.
    pub(crate) fn uri(&self) -> String {
        self.export_uri("")
    }

    pub(crate) fn export_uri(&self, name: &str) -> String {
        match &self.listen {
            Some(address) => format!("nbd://{address}/{name}"),
            None => format!("nbd+unix:///{name}?socket={}", self.socket.display()),
        }
    }

    /// `raidd ARGUMENTS --control PATH`.
    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = raidd(arguments);
        command.arg("--control").arg(&self.control);
        command
    }

    /// `raidd status --json`, whatever the health.
    #[track_caller]
    pub(crate) fn status(&self) -> Value {
        self.command(&["status", "--json"]).outcome().json()
    }

    #[track_caller]
    pub(crate) fn wait_for_status(
        &mut self,
        what: &str,
        mut condition: impl FnMut(&Value) -> bool,
    ) {
        let mut status = self.command(&["status", "--json"]);
        self.process.wait_until(what, |_| condition(&status.outcome().json()));
    }

    /// Waits until the array is healthy and no resync or rebuild is left.
    #[track_caller]
    pub(crate) fn wait_until_settled(&mut self) {
        self.wait_for_status("the array to be healthy and idle", |status| {
            let is_idle = status["progress"].is_null() && status["needs_resync"] == false;
            status["health"] == "healthy" && is_idle
        });
    }

    /// The body of a page on its HTTP port, which must answer 200.
    #[track_caller]
    pub(crate) fn http_get(&self, path: &str) -> String {
        let mut stream = TcpStream::connect(&self.metrics).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let request = format!("GET {path} HTTP/1.0\r\nHost: {}\r\n\r\n", self.metrics);
        stream.write_all(request.as_bytes()).unwrap();
        let mut response = String::new();
        stream.read_to_string(&mut response).unwrap();
        assert_eq!(response.split(' ').nth(1), Some("200"), "{response}");
        response.split_once("\r\n\r\n").unwrap().1.to_owned()
    }

    /// The sum of the series called `name` that have all of `labels`, such as `op="read"`.
    #[track_caller]
    pub(crate) fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let page = self.http_get("/metrics");
        let series = page.lines().filter(|line| {
            line.split(['{', ' ']).next() == Some(name)
                && labels.iter().all(|label| line.contains(label))
        });
        let values = series.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap());
        values.reduce(|a, b| a + b).unwrap_or_else(|| panic!("no {name} {labels:?} in\n{page}"))
    }

    /// The whole export, through nbdcopy.
    #[track_caller]
    pub(crate) fn read_all(&self) -> Vec<u8> {
        let copy = self.folder.path().join("read");
        tool("nbdcopy", &[&self.uri()]).arg(&copy).succeeds();
        fs::read(copy).unwrap()
    }

    /// Writes `bytes` at the start of the export and flushes, through nbdcopy.
    #[track_caller]
    pub(crate) fn write_all(&self, bytes: &[u8]) {
        let source = self.folder.path().join("written");
        fs::write(&source, bytes).unwrap();
        tool("nbdcopy", &["--flush"]).arg(source).arg(self.uri()).succeeds();
    }

    /// Runs Python in libnbd's shell, with `h` connected, and returns what it prints.
    #[track_caller]
    pub(crate) fn nbdsh(&self, script: &str) -> String {
        // Only Debian's own interpreter sees Debian's modules.
        tool("/usr/bin/python3", &["-m", "nbd", "-u", &self.uri(), "-c", script]).succeeds()
    }

    /// What it has logged so far.
    pub(crate) fn log(&self) -> String {
        self.process.stderr()
    }

    /// The most memory that it has had resident.
    pub(crate) fn peak_memory_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id())).unwrap();
        let line = status.lines().find(|line| line.starts_with("VmHWM:")).unwrap();
        line.split_whitespace().nth(1).unwrap().parse::<u64>().unwrap() << 10
    }

    /// Sends SIGTERM, demands a clean exit and returns the log.
    #[track_caller]
    pub(crate) fn stop(mut self) -> String {
        self.process.signal(Signal::TERM);
        let log = self.process.wait().expect_code(0).stderr;
        assert!(!log.contains("panicked at"), "{log}");
        log
    }

    /// `kill -9`.
    #[track_caller]
    pub(crate) fn kill(mut self) {
        self.process.signal(Signal::KILL);
        self.process.wait();
    }
}

fn value_of(command: &Command, option: &str) -> Option<String> {
    let value = command.get_args().skip_while(|argument| *argument != option).nth(1)?;
    Some(value.to_str().unwrap().to_owned())
}

fn value_or_add(command: &mut Command, option: &str, default: String) -> String {
    value_of(command, option).unwrap_or_else(|| {
        command.args([option, &default]);
        default
    })
}
