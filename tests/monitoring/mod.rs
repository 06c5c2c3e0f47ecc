//! Metrics, rules, the dashboard and the status page.

mod browser;
mod health;
mod http;
mod metrics;
mod page;
mod prometheus;

use std::fs;
use std::path::PathBuf;

use crate::harness::*;

/// A name that would break out of a label, an attribute or an element if it were not escaped.
const AWKWARD_NAME: &str = r#"<img src=x onerror='document.title=1'>"\&amp;"#;

fn deployed(name: &str) -> PathBuf {
    repository().join("deploy").join(name)
}

/// Serves the arrays under their names, from a configuration file.
fn serve_named(arrays: &[(&str, &TempArray)]) -> Daemon {
    let table = |(name, array): &(&str, &TempArray)| {
        let members = serde_json::json!(array.members);
        format!("[[array]]\nname = {}\nmembers = {members}\n", serde_json::json!(name))
    };
    let config = arrays[0].1.path("raidd.toml");
    fs::write(&config, arrays.iter().map(table).collect::<String>()).unwrap();
    Daemon::serve(raidd(&["serve", "--config"]).arg(config))
}

/// An emulated array under reads and writes, with predictions for both.
struct Loaded {
    fio: Process,
    daemon: Daemon,
    array: TempArray,
}

impl Loaded {
    fn start() -> Self {
        let array = TempArray::create(4, &[]);
        let daemon = array.serve(&["--emulate", "cheetah-ultra1"]);
        let job = "--name=load --thread --ioengine=nbd --rw=randrw --rwmixread=80 --bs=32k \
                   --iodepth=4 --time_based --runtime=1h";
        let mut fio = tool("fio", &job.split(' ').collect::<Vec<_>>());
        let mut fio = Process::spawn(fio.arg(format!("--uri={}", daemon.uri())));
        fio.wait_until("predictions", |_| {
            daemon.http_get("/metrics").contains("raidd_predicted_latency_seconds{op=\"write\"}")
        });
        Self { fio, daemon, array }
    }
}
