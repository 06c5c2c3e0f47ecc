//! Turns an array's counters into its [`View`], once a second. It is told the time.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use raidlab::advice;

use super::reading::{Glances, Reading, Window};
use super::twin::{self, Follower};
use super::{Forecast, Load, Pace, Point, View, forecast, observed, pace, workload};
use crate::monitor::Watched;

const READING_INTERVAL: Duration = Duration::from_secs(1);
/// Prime, so that it does not keep step with a client that paces itself.
const GLANCE_INTERVAL: Duration = Duration::from_millis(23);
const WINDOW_INTERVALS: usize = 10;
const HISTORY_SECONDS: f64 = 120.0;
/// A member is marked once it looks slow at this many readings in a row.
const SLOW_READINGS: u32 = 3;

pub(crate) struct Sampler {
    watched: Arc<Watched>,
    glances: Glances,
    /// Oldest first, and never empty.
    readings: Vec<Reading>,
    follower: Option<Follower>,
    /// By member, the readings in a row at which it has looked slow.
    suspicions: BTreeMap<String, u32>,
}

impl Sampler {
    /// The twin may take `budget_share` of a processor.
    pub(crate) fn new(watched: Arc<Watched>, now: Duration, budget_share: f64) -> Self {
        let readings = vec![Reading::take(&watched, now, Glances::default())];
        let follower = Follower::new(&watched, budget_share);
        Self {
            watched,
            glances: Glances::default(),
            readings,
            follower,
            suspicions: BTreeMap::new(),
        }
    }

    /// Does what is due, and returns how long to wait before the next call.
    pub(crate) fn tick(&mut self, now: Duration) -> Duration {
        let in_flight = self.watched.requests.transfers_in_flight();
        self.glances.record(in_flight);
        let elapsed = now - self.latest().at;
        if elapsed >= READING_INTERVAL {
            let mut reading = Reading::take(&self.watched, now, self.glances);
            let follower = self.follower.as_mut();
            reading.twin =
                follower.and_then(|it| it.follow(&self.watched, &reading.status, elapsed));
            self.readings.push(reading);
            if self.readings.len() > WINDOW_INTERVALS + 1 {
                self.readings.remove(0);
            }
            let mut view = self.view(elapsed);
            self.confirm(&mut view.paces);
            self.log_changes(&view);
            *self.watched.view.lock() = Arc::new(view);
        }
        let is_idle = in_flight == 0 && self.latest().footprint.is_none();
        if is_idle { READING_INTERVAL - (now - self.latest().at) } else { GLANCE_INTERVAL }
    }

    fn confirm(&mut self, paces: &mut [Pace]) {
        let before = std::mem::take(&mut self.suspicions);
        for pace in paces.iter_mut().filter(|pace| pace.is_slow) {
            let readings = before.get(&pace.path).map_or(1, |readings| readings.saturating_add(1));
            self.suspicions.insert(pace.path.clone(), readings);
            pace.is_slow = readings >= SLOW_READINGS;
        }
    }

    fn log_changes(&self, view: &View) {
        let were_slow = self.watched.view().slow_members();
        for pace in &view.paces {
            match (were_slow.contains(&pace.path), pace.is_slow, pace.slowness) {
                (false, true, Some(times)) => tracing::warn!(
                    member = ?pace.path,
                    "the member is slow: it takes {times:.1} times as long per command as it should"
                ),
                (true, false, Some(_)) => {
                    tracing::info!(member = ?pace.path, "the member keeps pace again")
                }
                _ => {}
            }
        }
    }

    fn latest(&self) -> &Reading {
        self.readings.last().expect("the first reading is taken at once")
    }

    fn view(&self, elapsed: Duration) -> View {
        let load = Window::under_load(&self.readings).and_then(|window| self.load(window));
        let mut history = self.watched.view().history.clone();
        history.iter_mut().for_each(|point| point.age_seconds += elapsed.as_secs_f64());
        history.retain(|point| point.age_seconds <= HISTORY_SECONDS);
        let mut predictions = load.iter().flat_map(|load| &load.predictions);
        history.push_back(Point {
            age_seconds: 0.0,
            observed: load.as_ref().map(|load| load.observed),
            predicted: predictions.find(|one| one.is_twin()).map(|one| one.figures),
        });
        let measure = |window| pace::measure(window, self.watched.rig.as_ref());
        let paces = Window::over(&self.readings).map(measure).unwrap_or_default();
        View { load, paces, history }
    }

    fn load(&self, window: Window) -> Option<Load> {
        let (description, workload) = workload::measure(window)?;
        let outlook = twin::outlook(window);
        let mut load = Load {
            workload: description,
            observed: observed::figures(window),
            rounds_share: observed::rounds_share(window),
            observed_tails: observed::tails(window),
            predicted_tails: outlook.as_ref().map(|twin| twin.tails).unwrap_or_default(),
            sampled_share: outlook.as_ref().map(|twin| twin.sampled_share),
            predictions: outlook.iter().map(|twin| Forecast::of_twin(twin.figures)).collect(),
            recommended_chunk_bytes: None,
        };
        if let Some(rig) = &self.watched.rig {
            let setup = forecast::setup(&self.watched.array, &window.last.status);
            load.predictions.extend(forecast::predict(rig, &setup, &workload));
            load.recommended_chunk_bytes = advice::recommend_chunk(rig, &setup, &workload);
        }
        for forecast in &mut load.predictions {
            forecast.score(&load.observed, load.workload.busy_share);
        }
        Some(load)
    }
}
