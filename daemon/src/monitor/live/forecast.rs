//! Asks the models about a workload, and scores their answers.

use emudisk::rig::Rig;
use raidcore::array::{MemberState, Status};
use raidcore::model::{Model, Setup, Workload};
use raidcore::{Array, Role};
use raidlab::advice;
use serde::Serialize;

use super::{Figures, ratio};

/// The models' clients never pause. Real ones that do cannot reach the predicted rates.
const CLOSED_LOOP_BUSY_SHARE: f64 = 0.9;

/// Shorter times turn on what else the host is doing, and the twin gets no score for them.
const TWIN_RESOLUTION_SECONDS: f64 = 0.001;
/// What memory answers takes the twin no time at all, and a busy host up to this long.
const BUSY_HOST_SECONDS: f64 = 0.01;

/// What the twin or one model expects.
#[derive(Debug, Serialize)]
pub(crate) struct Forecast {
    pub model: &'static str,
    /// Empty for the twin.
    pub bottleneck: &'static str,
    /// Whether the load is of a kind that it was validated on.
    pub is_in_range: bool,
    pub figures: Figures,
    /// Each figure over the observed one, less 1.
    pub errors: Figures,
}

impl Forecast {
    const TWIN: &str = "twin";

    pub(super) fn of_twin(figures: Figures) -> Self {
        let errors = Figures::default();
        Self { model: Self::TWIN, bottleneck: "", is_in_range: true, figures, errors }
    }

    pub(crate) fn is_twin(&self) -> bool {
        self.model == Self::TWIN
    }

    pub(crate) fn is_combined(&self) -> bool {
        self.model == Model::Combined.name()
    }

    pub(super) fn score(&mut self, observed: &Figures, busy_share: f64) {
        let error = |figure: fn(&Figures) -> Option<f64>| {
            Some(ratio(figure(&self.figures)?, figure(observed)?)? - 1.0)
        };
        let rate_error = |figure| error(figure).filter(|_| busy_share >= CLOSED_LOOP_BUSY_SHARE);
        let latency_error = |figure: fn(&Figures) -> Option<f64>| {
            let (predicted, observed) = (figure(&self.figures)?, figure(observed)?);
            let least = if predicted > 0.0 { TWIN_RESOLUTION_SECONDS } else { BUSY_HOST_SECONDS };
            error(figure).filter(|_| !self.is_twin() || predicted.max(observed) >= least)
        };
        self.errors = Figures {
            read_latency_seconds: latency_error(|figures| figures.read_latency_seconds),
            write_latency_seconds: latency_error(|figures| figures.write_latency_seconds),
            flush_latency_seconds: latency_error(|figures| figures.flush_latency_seconds),
            bytes_per_second: rate_error(|figures| figures.bytes_per_second),
            disk_utilization: rate_error(|figures| figures.disk_utilization),
            bus_utilization: rate_error(|figures| figures.bus_utilization),
        };
    }
}

/// The array as the models see it.
pub(crate) fn setup(array: &Array, status: &Status) -> Setup {
    let layout = array.layout();
    let active = || status.members.iter().filter(|member| member.state == MemberState::Active);
    let is_missing = |role: &Role| !active().any(|member| member.role == Some(*role));
    let mut setup = Setup::new(*layout.geometry(), layout.member_bytes());
    setup.consistency = status.consistency;
    setup.scheduler = array.scheduler().policy();
    let options = array.options();
    setup.write_cache_bytes = options.write_cache_bytes;
    setup.checksum_cache_bytes = options.checksum_cache_bytes;
    setup.missing = (0..status.raid_disks).map(Role).filter(is_missing).collect();
    setup
}

/// The forecast of each model that covers the case, not yet scored.
pub(crate) fn predict(rig: &Rig, setup: &Setup, workload: &Workload) -> Vec<Forecast> {
    let forecast = |model: Model| {
        let prediction = advice::predict(model, rig, setup, workload)?;
        Some(Forecast {
            model: model.name(),
            bottleneck: prediction.bottleneck.name(),
            is_in_range: advice::is_in_range(model, rig, setup, workload),
            figures: Figures {
                read_latency_seconds: prediction.read_latency_s,
                write_latency_seconds: prediction.write_latency_s,
                flush_latency_seconds: None,
                bytes_per_second: Some(prediction.bytes_per_s),
                disk_utilization: Some(prediction.disk_utilization),
                bus_utilization: Some(prediction.bus_utilization),
            },
            errors: Figures::default(),
        })
    };
    Model::ALL.into_iter().filter_map(forecast).collect()
}
