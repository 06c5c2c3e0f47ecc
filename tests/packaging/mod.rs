//! Installing raidd, and running it from where it was installed.

mod cargo;
mod debian;
mod generate;
mod systemd;

use std::path::Path;

use crate::harness::*;

/// Runs the demo far from the checkout: data goes in and comes back, and the page has its files.
fn run_demo(program: &Path) {
    let folder = temp_dir();
    let script = r#"qemu-io -f raw -c 'write -P 7 0 64k' -c 'read -P 7 0 64k' "$uri" &&
        curl --silent --fail --noproxy '*' "$metrics/" "$metrics/page.js" "$metrics/metrics""#;
    let output = tool(program, &["demo", "--run", script]).current_dir(&folder).succeeds();
    for expected in ["<title>raidd", "status.json", "raidd_emulator_lateness_seconds_count"] {
        assert!(output.contains(expected), "no {expected} in {output}");
    }
}
