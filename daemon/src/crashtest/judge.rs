//! Serving one state to the check.

use std::collections::HashMap;
use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use anyhow::bail;
use serde::Serialize;
use tokio_util::sync::CancellationToken;

use super::sandbox::Sandbox;
use super::sandbox::shell::{self, Ran, Variables};
use super::states::{Aftermath, StateName};
use super::unless_stopped;

/// What the shell exits with when it cannot run a command, or cannot find it.
const CANNOT_RUN: [i32; 2] = [126, 127];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Step {
    Mount,
    Check,
    Fsck,
}

/// How a state has failed.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Symptom {
    pub step: Step,
    /// Whether the step was killed for taking too long.
    pub hung: bool,
    /// As a shell reports it.
    pub exit_status: Option<i32>,
    pub output: String,
}

impl Symptom {
    fn of(step: Step, ran: Ran) -> Option<Self> {
        let exit_status =
            ran.status.and_then(|it| it.code().or(it.signal().map(|signal| 128 + signal)));
        (!ran.is_success()).then_some(Self {
            step,
            hung: ran.status.is_none(),
            exit_status,
            output: ran.output,
        })
    }
}

pub(crate) struct Judge<'a> {
    sandbox: &'a mut Sandbox,
    check: &'a str,
    limit: Duration,
    stop: &'a CancellationToken,
    /// Shrinking comes upon states that the plan has had, or will have.
    verdicts: HashMap<u64, Option<Symptom>>,
}

impl<'a> Judge<'a> {
    pub(crate) fn new(
        sandbox: &'a mut Sandbox,
        check: &'a str,
        limit: Duration,
        stop: &'a CancellationToken,
    ) -> Self {
        Self { sandbox, check, limit, stop, verdicts: HashMap::new() }
    }

    /// What is wrong with a state, if anything.
    pub(crate) async fn verdict(
        &mut self,
        name: &StateName,
        aftermath: Aftermath<'_>,
    ) -> anyhow::Result<Option<Symptom>> {
        let key = aftermath.key();
        if let Some(verdict) = self.verdicts.get(&key) {
            return Ok(verdict.clone());
        }
        self.sandbox.serve_copy(aftermath.image)?;
        let mut variables = self.sandbox.variables();
        variables.push(("mark", aftermath.mark.unwrap_or_default().into()));
        let verdict = self.examine(&variables).await?;
        tracing::debug!("state {name} {}", if verdict.is_some() { "fails" } else { "passes" });
        if let Some(Symptom {
            step: Step::Check | Step::Fsck,
            exit_status: Some(status),
            output,
            ..
        }) = &verdict
            && CANNOT_RUN.contains(status)
            && self.verdicts.is_empty()
        {
            bail!("the check cannot be run: {}", output.trim());
        }
        self.verdicts.insert(key, verdict.clone());
        Ok(verdict)
    }

    async fn examine(&self, variables: &Variables) -> anyhow::Result<Option<Symptom>> {
        let check = async {
            let ran =
                unless_stopped(self.stop, shell::run(self.check, variables, self.limit)).await?;
            anyhow::Ok(Symptom::of(Step::Check, ran))
        };
        let Some(file_system) = &self.sandbox.file_system else { return check.await };
        let verdict =
            match Symptom::of(Step::Mount, file_system.mount(variables, self.limit).await?) {
                None => check.await,
                symptom => Ok(symptom),
            };
        let unmounted = file_system.unmount(variables).await;
        match verdict? {
            None if file_system.runs_fsck => {
                unmounted?;
                let ran =
                    unless_stopped(self.stop, file_system.fsck(variables, self.limit)).await?;
                Ok(Symptom::of(Step::Fsck, ran))
            }
            None => unmounted.map(|()| None),
            // A check that fails or hangs may well not get to stop what it has started.
            symptom => Ok(symptom),
        }
    }
}
