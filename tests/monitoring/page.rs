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

    let phone = json!({ "width": 360, "height": 700, "deviceScaleFactor": 1, "mobile": false });
    browser.call("Emulation.setDeviceMetricsOverride", phone);
    assert_eq!(browser.evaluate("document.documentElement.scrollWidth <= innerWidth"), true);
    assert_eq!(browser.complaints, [] as [Value; 0]);
}
