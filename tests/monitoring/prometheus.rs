//! The files in `deploy/` against a real Prometheus.

use std::fs;
use std::net::TcpStream;

use serde_json::Value;
use tempfile::TempDir;

use super::{Loaded, deployed};
use crate::harness::*;

struct Prometheus {
    process: Process,
    address: String,
    _folder: TempDir,
}

impl Prometheus {
    /// Runs the shipped configuration, changed only to scrape `target` and to do it more often.
    fn start(target: &str) -> Self {
        let folder = temp_dir();
        for name in ["prometheus.yml", "recording.yml", "alerts.yml"] {
            let text = fs::read_to_string(deployed("prometheus").join(name)).unwrap();
            let text = text.replace("127.0.0.1:9809", target).replace(": 5s", ": 1s");
            fs::write(folder.path().join(name), text).unwrap();
        }
        let address = format!("127.0.0.1:{}", free_port());
        let options = ["--config.file=prometheus.yml", "--storage.tsdb.path=data"];
        let mut command = tool("prometheus", &options);
        command.args(["--web.listen-address", &address]).current_dir(&folder);
        let mut process = Process::spawn(&mut command);
        process.wait_until("its port to open", |_| TcpStream::connect(&address).is_ok());
        Self { process, address, _folder: folder }
    }

    fn query(&self, query: &str) -> Vec<Value> {
        let server = format!("http://{}", self.address);
        let mut ask = tool("promtool", &["query", "instant", "--format=json", &server, query]);
        serde_json::from_value(ask.json()).unwrap()
    }

    /// Waits until a query returns a number.
    fn wait_for_data(&mut self, query: &str) {
        let server = format!("http://{}", self.address);
        let mut ask = tool("promtool", &["query", "instant", "--format=json", &server, query]);
        self.process.wait_until(&format!("data from {query}"), |_| {
            let outcome = ask.outcome();
            assert!(!outcome.stderr.contains("bad_data"), "{outcome}");
            let series: Vec<Value> = serde_json::from_str(&outcome.stdout).unwrap_or_default();
            series.iter().any(|series| series["value"][1] != "NaN")
        });
    }
}

fn dashboard() -> Value {
    serde_json::from_slice(&fs::read(deployed("grafana/raidd.json")).unwrap()).unwrap()
}

fn items(list: &Value) -> impl Iterator<Item = &Value> {
    list.as_array().into_iter().flatten()
}

#[test]
fn the_rules_pass_their_unit_tests() {
    let folder = deployed("prometheus");
    tool("promtool", &["check", "config", "prometheus.yml"]).current_dir(&folder).succeeds();
    tool("promtool", &["test", "rules", "tests.yml"]).current_dir(&folder).succeeds();

    let read = |name| fs::read_to_string(folder.join(name)).unwrap();
    let (rules, tests) = (read("alerts.yml"), read("tests.yml"));
    let manual = fs::read_to_string(repository().join("docs/monitoring.md")).unwrap();
    for alert in rules.lines().filter_map(|line| line.trim().strip_prefix("- alert: ")) {
        assert!(tests.contains(alert) && manual.contains(alert), "{alert}");
    }
}

#[test]
fn every_query_of_the_dashboard_and_every_metric_of_the_alerts_has_data() {
    let mut loaded = Loaded::start();
    let mut prometheus = Prometheus::start(&loaded.daemon.metrics);
    let dashboard = dashboard();
    let targets = items(&dashboard["panels"]).flat_map(|panel| items(&panel["targets"]));
    let mut queries: Vec<_> = targets.map(|target| target["expr"].as_str().unwrap()).collect();
    assert!(queries.len() > 30);

    queries.extend(items(&dashboard["templating"]["list"]).filter_map(|variable| {
        Some(variable["query"].as_str()?.strip_prefix("label_values(")?.rsplit_once(',')?.0)
    }));
    let alerts = fs::read_to_string(deployed("prometheus/alerts.yml")).unwrap();
    let words = alerts.split(|c: char| !c.is_ascii_alphanumeric() && !"_:".contains(c));
    queries.extend(words.filter(|word| word.contains("raidd_")));

    for query in queries {
        let query = query.replace("$instance", &loaded.daemon.metrics).replace("$array", ".*");
        prometheus.wait_for_data(&query.replace("$__rate_interval", "1m"));
    }
    assert!(loaded.fio.is_running());
}

#[test]
fn prometheus_raises_an_alert_when_a_member_fails() {
    let array = TempArray::create(3, &[]);
    let daemon = array.serve(&[]);
    let mut prometheus = Prometheus::start(&daemon.metrics);
    daemon.command(&["fail", array.member(0)]).succeeds();
    prometheus.wait_for_data(r#"ALERTS{alertname="RaiddMemberFailed", alertstate="firing"}"#);
    prometheus.wait_for_data(r#"ALERTS{alertname="RaiddArrayDegraded", alertstate="pending"}"#);
}

#[test]
fn no_alert_goes_pending_on_a_healthy_array_under_a_database() {
    // Slow disks over members in memory, so that a busy host adds little.
    let folder = tempfile::tempdir_in("/dev/shm").unwrap();
    let members = ["a", "b", "c", "d"].map(|name| folder.path().join(name));
    raidd(&["create", "--member-size=64M"]).args(&members).succeeds();
    let mut daemon = Daemon::serve(raidd(&["serve", "--emulate", "wren-sparc20"]).args(&members));
    let jobs = "--thread --time_based --runtime=1h \
                --name=log --rw=write --bs=4k --size=1m --fsync=1 \
                --name=queries --rw=randread --bs=8k --iodepth=2";
    let mut fio = tool("fio", &["--ioengine=nbd", &format!("--uri={}", daemon.uri())]);
    let mut fio = Process::spawn(fio.args(jobs.split_whitespace()));
    // A run's first write waits for its commit. In five minutes that is lost, but not in seconds.
    daemon.wait_for_status("commits", |status| status["journal_commits"].as_u64() > Some(60));
    let mut prometheus = Prometheus::start(&daemon.metrics);
    // By then the alert on drift has all that it needs, but for the drift.
    prometheus.wait_for_data("sum(increase(raidd_requests_total[5m])) > 1100");
    prometheus.wait_for_data(
        r#"count_over_time(raidd_prediction_error_ratio{model="twin", quantity="flush_latency"}[5m]) > 12"#,
    );
    assert_eq!(prometheus.query("last_over_time(ALERTS[5m])"), [] as [Value; 0]);
    assert!(fio.is_running());
}

#[test]
fn the_dashboard_shows_no_green_without_data_and_takes_any_address() {
    for panel in items(&dashboard()["panels"]) {
        // Grafana gives a missing value the colour of the first step.
        let first_step = &panel["fieldConfig"]["defaults"]["thresholds"]["steps"][0];
        assert_ne!(first_step["color"], "green", "{}", panel["title"]);
    }
    // The brackets of an IPv6 address mean something else in a regular expression.
    assert!(!dashboard().to_string().contains("instance=~"));
}
