//! `raidd reload`.

use std::fs;
use std::process::Command;

use serde_json::json;

use super::{assert_holds, beside, blank_disk, filled_array, state};
use crate::harness::*;

fn table(name: &str, array: &TempArray, settings: &str) -> String {
    format!("[[array]]\nname = '{name}'\nmembers = {}\n{settings}\n", json!(array.members))
}

fn serve(array: &TempArray, text: &str, options: &[&str]) -> Daemon {
    fs::write(array.path("raidd.toml"), text).unwrap();
    Daemon::serve(raidd(&["serve", "--config", &beside(array, "raidd.toml")]).args(options))
}

fn reload(daemon: &Daemon, array: &TempArray, text: &str) -> Command {
    fs::write(array.path("raidd.toml"), text).unwrap();
    daemon.command(&["reload", "--json"])
}

/// A client that writes and checks until its process is ended.
fn busy_client(daemon: &Daemon, export: &str) -> Process {
    let script = "import itertools, time\nfor n in itertools.count():\n    \
                  h.pwrite(b'%08d' % n, 1 << 22); assert h.pread(8, 1 << 22) == b'%08d' % n\n    \
                  print(n, flush=True); time.sleep(0.02)";
    let uri = daemon.export_uri(export);
    let mut client =
        Process::spawn(&mut tool("/usr/bin/python3", &["-m", "nbd", "-u", &uri, "-c", script]));
    assert_goes_on(&mut client);
    client
}

fn assert_goes_on(client: &mut Process) {
    let before = client.stdout().lines().count();
    client.wait_until("more requests", |client| client.stdout().lines().count() > before + 1);
}

#[test]
fn arrays_come_and_go_beside_a_busy_one() {
    let (first, (second, data)) = (TempArray::create(3, &[]), filled_array(&[]));
    let (one, two) = (table("one", &first, ""), table("two", &second, ""));
    let mut daemon = serve(&first, &one, &[]);
    let mut client = busy_client(&daemon, "one");
    assert_eq!(reload(&daemon, &first, &one).json()["changed"], false);

    assert_eq!(reload(&daemon, &first, &format!("{two}{one}")).json()["started"], json!(["two"]));
    assert_holds(&daemon, &data);
    assert_eq!(daemon.metric("raidd_members_required", &["array=\"two\""]), 3.0);
    reload(&daemon, &first, &two).fails_with("\"one\" is not in the file, but has clients");

    daemon.wait_for_status("its client to go", |all| all["arrays"][0]["clients"] == json!([]));
    assert_eq!(reload(&daemon, &first, &one).json()["stopped"], json!(["two"]));
    assert!(!daemon.http_get("/metrics").contains("array=\"two\""));
    assert_eq!(second.status()["clean"], true);
    assert_holds(&second.serve(&[]), &data);
    assert_goes_on(&mut client);
    daemon.stop();
}

#[test]
fn settings_change_under_a_client() {
    let array = TempArray::create(3, &[]);
    let (spare, told) = (blank_disk(&array, "spare.img", 64 * MIB), array.path("told"));
    let mut daemon = serve(&array, &table("a", &array, ""), &[]);
    let mut client = busy_client(&daemon, "a");
    let settings = format!(
        "spares = ['spare.img']\nsync_rate = '30M'\nscrub_every = '1s'\nsingle_writer = true\n\
         write_cache = 'off'\non_event = 'echo $RAIDD_EVENT >>{}'",
        told.display()
    );
    reload(&daemon, &array, &table("a", &array, &settings)).succeeds();
    let status = daemon.status();
    assert_eq!(
        (state(&status, &spare), &status["sync_bytes_per_second"]),
        ("spare", &json!(30 * MIB))
    );
    tool("nbdinfo", &["--is", "read-only", &daemon.uri()]).succeeds();
    daemon.process.wait_until("a scrub's event", |_| {
        fs::read_to_string(&told).is_ok_and(|told| told.contains("scrub-finished"))
    });

    reload(&daemon, &array, &table("a", &array, "")).succeeds();
    let status = daemon.status();
    assert_eq!(
        (state(&status, &spare), &status["sync_bytes_per_second"]),
        ("unlisted", &json!(null))
    );
    assert_goes_on(&mut client);
}

#[test]
fn a_file_that_cannot_be_followed_whole_changes_nothing() {
    let (array, other) = (TempArray::create(3, &[]), TempArray::create(3, &[]));
    let daemon = serve(&array, &table("a", &array, ""), &[]);
    let mut client = busy_client(&daemon, "a");
    let capped = table("a", &array, "sync_rate = '1M'");
    let sound = format!("{capped}{}", table("b", &other, ""));
    for (text, words) in [
        (format!("{capped}membrs = []"), "did you mean `members`"),
        (format!("{capped}read_only = true"), "a change of read_only takes a restart"),
        (format!("max_connections = 3\n{capped}"), "a change of max_connections takes a restart"),
        (table("a", &other, "sync_rate = '1M'"), "is not a member of this array"),
        (format!("{sound}[[array]]\nname = 'c'\nmembers = ['raidd.toml']"), "array \"c\""),
        (String::new(), "there is no array"),
    ] {
        reload(&daemon, &array, &text).fails_with(words);
        let status = daemon.status();
        assert_eq!(
            (&status["export"], &status["sync_bytes_per_second"]),
            (&json!("a"), &json!(null))
        );
    }
    assert_goes_on(&mut client);
    reload(&daemon, &array, &sound).succeeds();
}

#[test]
fn other_certificates_are_taken_and_a_daemon_with_no_file_says_so() {
    let array = TempArray::create(3, &[]);
    array.serve(&[]).command(&["reload"]).fails_with("without --config");
    let [old, new] = ["old", "new"].map(|name| {
        fs::create_dir(array.path(name)).unwrap();
        make_certificates(&array.path(name));
        let tls = format!("certificate = '{name}/server-cert.pem'\nkey = '{name}/server-key.pem'");
        format!("{}[tls]\n{tls}", table("", &array, ""))
    });
    let address = format!("127.0.0.1:{}", free_port());
    let daemon = serve(&array, &old, &["--listen", &address]);
    let trusting = |name| {
        let uri = format!("nbds://{address}?tls-certificates={}", beside(&array, name));
        let options = ["-m", "nbd", "-c", "h.set_uri_allow_local_file(True)", "-c"];
        let mut client = tool("/usr/bin/python3", &options);
        client.arg(format!("h.connect_uri('{uri}')")).outcome().code == 0
    };
    assert_eq!([trusting("old"), trusting("new")], [true, false]);
    reload(&daemon, &array, &new).succeeds();
    assert_eq!([trusting("old"), trusting("new")], [false, true]);
}
