//! The processor time that the daemon and a client on its host spend on a request.

use std::time::Duration;

use raidcore::{Disk, Runtime};
use serde::Serialize;

use super::probe::median;
use super::scaling::{Command, Loader};
use super::{Calibration, CalibrationError};

const SIZES_BYTES: [u64; 2] = [4 << 10, 128 << 10];
/// Deep enough to keep the processors busy, which is when their time matters most.
const DEPTH: usize = 16;
const PASSES: usize = 3;
const PASS_TIME: Duration = Duration::from_millis(250);
/// A read that takes longer than this is nearly all the disk's own time.
const QUICK_READ_MS_MAX: f64 = 1.0;

/// What a request costs the processors.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Serving {
    /// How many there are.
    pub processors: usize,
    /// The time for a request, besides its bytes.
    pub request_ms: f64,
    /// The time for each MB.
    pub ms_per_mb: f64,
}

impl Serving {
    pub(super) fn table(&self) -> String {
        let Self { processors, request_ms, ms_per_mb } = self;
        format!(
            "\n[host.serving]\n\
             processors = {processors}\n\
             request_ms = {request_ms:.4}\n\
             ms_per_mb = {ms_per_mb:.4}\n"
        )
    }
}

impl Calibration {
    /// Whether the disk is so quick that the time to serve a request shows beside its own.
    pub fn is_quick(&self) -> bool {
        self.random_read_ms < QUICK_READ_MS_MAX && self.throttle.is_none()
    }

    /// Reads from `export`, an array on the disk that this process serves to itself.
    /// `processor_time` tells what the process has used, to which waiting for the disk adds nothing.
    pub async fn time_serving(
        &mut self,
        export: &dyn Disk,
        runtime: &Runtime,
        processors: usize,
        processor_time: impl Fn() -> Duration,
    ) -> Result<(), CalibrationError> {
        let (mut loader, mut each_ms) = (Loader::new(export, runtime, 1), [vec![], vec![]]);
        for step in 0..2 * PASSES {
            let (end, used) = (runtime.now() + PASS_TIME, processor_time());
            let is_over = |count| count >= DEPTH && runtime.now() >= end;
            let reads = loader.run(Command::Read, SIZES_BYTES[step % 2], DEPTH, is_over).await?;
            let used_ms = (processor_time() - used).as_secs_f64() * 1e3;
            each_ms[step % 2].push(used_ms / reads.len() as f64);
        }
        let [small_ms, large_ms] = each_ms.map(|passes| median(&passes));
        let [small_mb, large_mb] = SIZES_BYTES.map(|bytes| bytes as f64 / 1e6);
        let ms_per_mb = ((large_ms - small_ms) / (large_mb - small_mb)).max(0.0);
        let request_ms = (small_ms - ms_per_mb * small_mb).max(0.0);
        self.serving = Some(Serving { processors, request_ms, ms_per_mb });
        Ok(())
    }
}
