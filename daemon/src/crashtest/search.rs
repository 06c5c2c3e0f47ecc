//! Trying states until they, or the user's patience, run out.

use std::path::PathBuf;
use std::time::Instant;

use serde::Serialize;

use super::history::{Entry, History};
use super::judge::{Judge, Symptom};
use super::states::{Explanation, Plan, Stage, State, StateName, explain, shrink};

/// Without `--states`: the most states for the first two stages, and then for the rest.
const DEFAULT_SIMPLE_STATES: u64 = 10_000;
const DEFAULT_FURTHER_STATES: u64 = 1_000;

#[derive(Clone, Copy, Debug)]
pub(crate) struct Effort {
    pub states: Option<u64>,
    /// It ends once this many states have failed.
    pub failures: u64,
    pub seed: u64,
}

#[derive(Debug, Default, Serialize)]
pub(crate) struct Report {
    /// The distinct states that were tried, without those of shrinking.
    pub states: u64,
    pub failures: Vec<Failure>,
    /// Whether those are all that a power cut can leave.
    pub complete: bool,
    /// Whether they include every prefix, and the loss of each single write.
    pub single_losses_complete: bool,
    /// From 0 to 1.
    pub share_tried: f64,
    pub possible_states_log10: f64,
    pub crash_points: usize,
    pub writes: usize,
    pub flushes: usize,
    pub marks: usize,
    pub seed: u64,
    pub seconds: f64,
    /// The copy of the log from which a failure can be served again.
    pub recording: Option<PathBuf>,
    /// Why the search broke off.
    pub error: Option<String>,
}

#[derive(Debug, Serialize)]
pub(crate) struct Failure {
    #[serde(skip)]
    moment: usize,
    pub state: String,
    pub mark: Option<String>,
    #[serde(flatten)]
    pub symptom: Symptom,
    #[serde(flatten)]
    pub explanation: Explanation,
}

/// How far a search has come.
pub(crate) struct Progress {
    pub states: u64,
    pub expected_states: u64,
    pub failures: usize,
}

pub(crate) struct Search<'a> {
    history: &'a History,
    fingerprint: u32,
    judge: Judge<'a>,
    report: Report,
    began_at: Instant,
}

impl<'a> Search<'a> {
    pub(crate) fn new(history: &'a History, judge: Judge<'a>) -> Self {
        let mut report = Report::default();
        for entry in history.entries() {
            *match entry {
                Entry::Write(_) => &mut report.writes,
                Entry::Flush => &mut report.flushes,
                Entry::Mark(_) => &mut report.marks,
            } += 1;
        }
        let (fingerprint, began_at) = (history.fingerprint(), Instant::now());
        Self { history, fingerprint, judge, report, began_at }
    }

    /// Tries one state as it is.
    pub(crate) async fn only(mut self, state: &State) -> anyhow::Result<Report> {
        if let Some(symptom) = self.verdict(state).await? {
            self.add_failure(state, symptom);
        }
        self.report.states = 1;
        let plan = Plan::new(self.history, 0);
        Ok(self.finish(&plan))
    }

    /// An error does not take away the failures that were found before it.
    pub(crate) async fn all(
        mut self,
        effort: Effort,
        show: impl FnMut(Progress),
    ) -> anyhow::Result<Report> {
        let mut plan = Plan::new(self.history, effort.seed);
        self.report.seed = effort.seed;
        match self.follow(&mut plan, effort, show).await {
            Err(error) if self.report.states == 0 => return Err(error),
            outcome => self.report.error = outcome.err().map(|error| format!("{error:#}")),
        }
        Ok(self.finish(&plan))
    }

    async fn follow(
        &mut self,
        plan: &mut Plan<'a>,
        effort: Effort,
        mut show: impl FnMut(Progress),
    ) -> anyhow::Result<()> {
        let (mut simple_states, mut failed_states) = (0, 0);
        let possible_states = 10f64.powf(plan.states_log10()).round() as u64;
        while let Some((state, aftermath)) = plan.next() {
            let is_simple = plan.stage() <= Stage::SingleLosses;
            let limit = effort.states.unwrap_or(match is_simple {
                true => DEFAULT_SIMPLE_STATES,
                false => simple_states + DEFAULT_FURTHER_STATES,
            });
            self.report.single_losses_complete = !is_simple && failed_states == 0;
            if self.report.states >= limit {
                return Ok(());
            }
            let (states, failures) = (self.report.states, self.report.failures.len());
            show(Progress { states, expected_states: limit.min(possible_states), failures });
            let verdict = self.judge.verdict(&self.name(&state), aftermath).await?;
            self.report.states += 1;
            simple_states += u64::from(is_simple);
            let Some(symptom) = verdict else { continue };
            // Each further hang would cost the whole time limit again.
            if symptom.hung {
                self.add_failure(&state, symptom);
                return Ok(());
            }
            plan.abandon(&state);
            self.add_shrunk(state, symptom).await?;
            failed_states += 1;
            if failed_states == effort.failures {
                return Ok(());
            }
        }
        self.report.complete = plan.is_complete();
        self.report.single_losses_complete = failed_states == 0;
        Ok(())
    }

    /// The simplest state so far is reported even if shrinking breaks off.
    async fn add_shrunk(&mut self, state: State, symptom: Symptom) -> anyhow::Result<()> {
        let (mut simplest, mut has_hung) = ((state.clone(), symptom), false);
        let outcome = shrink(state, async |state| {
            let verdict = if has_hung { None } else { self.verdict(state).await? };
            has_hung |= verdict.as_ref().is_some_and(|symptom| symptom.hung);
            let same = verdict.filter(|symptom| !symptom.hung && symptom.step == simplest.1.step);
            anyhow::Ok(same.map(|symptom| simplest = (state.clone(), symptom)).is_some())
        })
        .await;
        self.add_failure(&simplest.0, simplest.1);
        outcome.map(drop)
    }

    async fn verdict(&mut self, state: &State) -> anyhow::Result<Option<Symptom>> {
        self.judge.verdict(&self.name(state), state.aftermath(self.history)).await
    }

    fn name(&self, state: &State) -> StateName {
        StateName::new(state, self.history, self.fingerprint)
    }

    fn add_failure(&mut self, state: &State, symptom: Symptom) {
        let name = self.name(state).to_string();
        if self.report.failures.iter().all(|known| known.state != name) {
            let mark = self.history.mark(state.moment).map(str::to_owned);
            let explanation = explain(state, self.history);
            self.report.failures.push(Failure {
                moment: state.moment,
                state: name,
                mark,
                symptom,
                explanation,
            });
        }
    }

    fn finish(self, plan: &Plan<'_>) -> Report {
        let Self { mut report, began_at, .. } = self;
        let tried_log10 = (report.states as f64).log10();
        report.possible_states_log10 =
            if report.complete { tried_log10 } else { plan.states_log10().max(tried_log10) };
        report.share_tried = 10f64.powf(tried_log10 - report.possible_states_log10);
        report.crash_points = plan.crash_points();
        report.seconds = began_at.elapsed().as_secs_f64();
        report.failures.sort_by_key(|failure| (failure.explanation.lost.len(), failure.moment));
        report
    }
}
