//! Headless Chromium, driven over its DevTools pipe.

use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};

use rustix::process::{Pid, Signal, geteuid, kill_process_group};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::harness::*;

const OPTIONS: &str = "--headless --remote-debugging-pipe --disable-gpu --disable-quic \
    --no-first-run --disable-background-networking --disable-component-update --disable-sync";

pub(crate) struct Browser {
    child: Child,
    pipe: BufReader<UnixStream>,
    session: Option<Value>,
    calls: u64,
    /// Exceptions, failed loads and violations of the page's security policy.
    pub complaints: Vec<Value>,
    _profile: TempDir,
}

impl Browser {
    /// Opens the daemon's page in `$CHROMIUM`, or else in `chromium`.
    pub(crate) fn open(daemon: &Daemon) -> Self {
        Self::at(&format!("http://{}/", daemon.metrics))
    }

    pub(crate) fn at(url: &str) -> Self {
        let (ours, theirs) = UnixStream::pair().unwrap();
        ours.set_read_timeout(Some(PATIENCE)).unwrap();
        let profile = temp_dir();
        let mut command = Command::new("sh");
        // Chromium wants the pipe as descriptors 3 and 4.
        command.args(["-c", r#"exec "${CHROMIUM:-chromium}" "$@" 3<&0 4<&0 </dev/null"#, "sh"]);
        command.args(OPTIONS.split(' ')).args(geteuid().is_root().then_some("--no-sandbox"));
        command.arg(format!("--user-data-dir={}", profile.path().display()));
        command.env("TMPDIR", profile.path()).process_group(0);
        command.stdin(OwnedFd::from(theirs)).stdout(Stdio::null()).stderr(Stdio::null());
        let (child, pipe) = (command.spawn().unwrap(), BufReader::new(ours));
        drop(command);

        let complaints = Vec::new();
        let mut browser =
            Self { child, pipe, session: None, calls: 0, complaints, _profile: profile };
        let tab = browser.call("Target.createTarget", json!({ "url": "about:blank" }));
        let attach = json!({ "targetId": tab["targetId"], "flatten": true });
        browser.session = Some(browser.call("Target.attachToTarget", attach)["sessionId"].take());
        browser.call("Runtime.enable", json!({}));
        browser.call("Log.enable", json!({}));
        browser.call("Page.navigate", json!({ "url": url }));
        browser
    }

    pub(crate) fn call(&mut self, method: &str, params: Value) -> Value {
        self.calls += 1;
        let mut request = json!({ "id": self.calls, "method": method, "params": params });
        if let Some(session) = &self.session {
            request["sessionId"] = session.clone();
        }
        self.pipe.get_mut().write_all(format!("{request}\0").as_bytes()).unwrap();
        loop {
            let mut message = self.receive();
            if message["id"] == self.calls {
                assert!(message["error"].is_null(), "{method}: {message}");
                return message["result"].take();
            }
            if ["Runtime.exceptionThrown", "Log.entryAdded"]
                .map(Value::from)
                .contains(&message["method"])
            {
                self.complaints.push(message);
            }
        }
    }

    /// The value of a JavaScript expression in the page.
    pub(crate) fn evaluate(&mut self, expression: &str) -> Value {
        let params = json!({ "expression": expression, "returnByValue": true });
        self.call("Runtime.evaluate", params)["result"]["value"].take()
    }

    /// Waits until some element that matches `selector` shows `text`.
    #[track_caller]
    pub(crate) fn wait_for(&mut self, selector: &str, text: &str) {
        let (selector, text) = (json!(selector), json!(text));
        let shows =
            format!("found => found.checkVisibility() && found.textContent.includes({text})");
        let check = format!("[...document.querySelectorAll({selector})].some({shows})");
        wait_until(&format!("{text} in {selector}"), || self.evaluate(&check) == true);
    }

    fn receive(&mut self) -> Value {
        let mut bytes = Vec::new();
        let received = self.pipe.read_until(0, &mut bytes);
        assert!(received.is_ok() && bytes.pop() == Some(0), "no answer; is chromium installed?");
        serde_json::from_slice(&bytes).unwrap()
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let _ = kill_process_group(Pid::from_child(&self.child), Signal::KILL);
        let _ = self.child.wait();
    }
}
