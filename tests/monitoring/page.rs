//! The status page in a real browser.

use serde_json::{Value, json};

use super::browser::Browser;
use super::{AWKWARD_NAME, Loaded, serve_named};
use crate::harness::*;

#[test]
fn the_page_follows_a_load_a_failure_a_rebuild_and_the_daemons_exit() {
    let Loaded { fio, daemon, array } = Loaded::start();
    let mut browser = Browser::open(&daemon);
    browser.wait_for(".heading .badge", "healthy");
    browser.wait_for(".members", array.member(3));
    browser.wait_for(".models", "Twin");
    browser.wait_for(".latencies", "observed / predicted");
    browser.wait_for(".array p", "a simulation of this array");
    for line in ["read.observed", "read.predicted", "total.observed", "total.predicted"] {
        browser.wait_for(&format!("path.{line}[d*=L]:not([d*=NaN])"), "");
    }
    let is_foreign = "entry => !entry.name.startsWith(location.origin)";
    let foreign = format!("performance.getEntriesByType('resource').filter({is_foreign})");
    assert_eq!(browser.evaluate(&foreign), json!([]));

    daemon.command(&["fail", array.member(1)]).succeeds();
    browser.wait_for(".heading .badge", "degraded");
    browser.wait_for(".members .badge", "faulty");
    assert_eq!(browser.evaluate("document.title"), "degraded · raidd");
    sparse_file(&array.path("new.img"), 64 * MIB);
    daemon.command(&["add"]).arg(array.path("new.img")).succeeds();
    browser.wait_for(".task", "Rebuilding");
    drop(fio);
    browser.wait_for(".array p", "No load");
    assert_eq!(browser.complaints, [] as [Value; 0]);

    daemon.stop();
    browser.wait_for("#offline", "stopped answering");
}

#[test]
fn names_stay_text_in_both_themes_and_on_a_phone() {
    let mut awkward = TempArray::unborn(2);
    awkward.members[0] = awkward.path(AWKWARD_NAME);
    awkward.members[1] = awkward.path(&"ata-WDC_WD80EFZZ-68BTXN0_WD-CA0K7YXK".repeat(3));
    raidd(&["create", "--level", "1", "--member-size", "64M"]).args(&awkward.members).succeeds();
    let plain = TempArray::create(3, &[]);
    let daemon = serve_named(&[(AWKWARD_NAME, &awkward), ("tank", &plain)]);
    let mut browser = Browser::open(&daemon);
    browser.wait_for("h2", AWKWARD_NAME);
    browser.wait_for("h2", "tank");
    browser.wait_for(".members", AWKWARD_NAME);
    browser.wait_for(".array p", "no rig");
    assert_eq!(browser.evaluate("document.querySelectorAll('main img, form, button').length"), 0);

    let [light, dark] = ["light", "dark"].map(|scheme| {
        let features = json!([{ "name": "prefers-color-scheme", "value": scheme }]);
        browser.call("Emulation.setEmulatedMedia", json!({ "features": features }));
        let red = "Number(getComputedStyle(document.body).backgroundColor.match(/\\d+/)[0])";
        browser.evaluate(red).as_u64().unwrap()
    });
    assert!(light > 200 && dark < 50, "{light} {dark}");

    let phone = json!({ "width": 390, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);
    daemon.command(&["fail", plain.member(2)]).succeeds();
    browser.wait_for(".overview li", "tankdegraded");
    let all = |selector, test| {
        let found = format!("[...document.querySelectorAll('{selector}')]");
        format!("{found}.length > 1 && {found}.map(it => it.getBoundingClientRect()).every({test})")
    };
    for check in [
        all(".overview .badge", "box => box.bottom < innerHeight / 2"),
        all(".members .name, .members .badge", "box => box.right < innerWidth - 40"),
        all("svg text", "box => box.height >= 11"),
    ] {
        wait_until(&check, || browser.evaluate(&check) == true);
    }
    assert_eq!(browser.complaints, [] as [Value; 0]);
}

/// Serves the daemon under `/disks/`, and answers for it in JSON once it is gone.
const PROXY: &str = r#"
import http.client, http.server, sys
class Proxy(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        status, kind, body = 404, "application/json", b"{}"
        try:
            if self.path.startswith("/disks/"):
                daemon = http.client.HTTPConnection(sys.argv[1])
                daemon.request("GET", self.path.removeprefix("/disks"))
                reply = daemon.getresponse()
                status, kind, body = reply.status, reply.getheader("Content-Type"), reply.read()
        except OSError:
            status = 502
        self.send_response(status); self.send_header("Content-Type", kind); self.end_headers()
        self.wfile.write(body)
server = http.server.ThreadingHTTPServer(("127.0.0.1", 0), Proxy)
print(server.server_port, flush=True)
server.serve_forever()"#;

#[test]
fn behind_a_proxys_prefix_the_page_works_and_its_banner_stays_in_view() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let mut proxy = Process::spawn(&mut tool("/usr/bin/python3", &["-c", PROXY, &daemon.metrics]));
    proxy.wait_until("its port", |proxy| proxy.stdout().ends_with('\n'));
    let mut browser = Browser::at(&format!("http://127.0.0.1:{}/disks/", proxy.stdout().trim()));
    browser.wait_for(".members", array.member(2));
    let links = "[...document.links].every(link => link.pathname.startsWith('/disks/'))";
    assert_eq!(browser.evaluate(links), true);
    assert_eq!(browser.complaints, [] as [Value; 0]);

    let low = json!({ "width": 390, "height": 300, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", low);
    daemon.stop();
    browser.wait_for("#offline", "stopped answering");
    let top = "scrollTo(0, 1e6); scrollY > 300 && offline.getBoundingClientRect().top";
    assert_eq!(browser.evaluate(top), 0);
}
