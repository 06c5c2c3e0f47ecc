//! From a state that fails to the simplest that does.

use std::cell::Cell;

use super::State;

/// A failure that needs hundreds of losses is not made clearer by finding the last few.
const MAX_ATTEMPTS: usize = 300;

/// Brings back lost writes and cuts the power earlier, for as long as the state still `fails`.
/// No loss of the result can be spared, and it ends with the entry that makes it fail.
pub(crate) async fn shrink<E>(
    mut state: State,
    mut fails: impl AsyncFnMut(&State) -> Result<bool, E>,
) -> Result<State, E> {
    let attempts = Cell::new(0);
    let may_go_on = || attempts.get() < MAX_ATTEMPTS;
    let mut attempt = async |state: &mut State, simpler: State| {
        let is_taken = fails(&simpler).await?;
        attempts.set(attempts.get() + 1);
        if is_taken {
            *state = simpler;
        }
        Ok(is_taken)
    };
    loop {
        let before = state.clone();
        let mut run = state.lost.len();
        while run > 0 {
            let mut start = 0;
            while start < state.lost.len() && may_go_on() {
                let mut simpler = state.clone();
                simpler.lost.drain(start..state.lost.len().min(start + run));
                if !attempt(&mut state, simpler).await? {
                    start += run;
                }
            }
            run = if run == 1 { 0 } else { run.div_ceil(2) };
        }
        // Steps double while they succeed, and start afresh in the next round.
        let mut step = 1;
        while state.moment > 0 && may_go_on() {
            let moment = state.moment.saturating_sub(step);
            let lost = state.lost.iter().filter(|loss| loss.entry < moment).cloned().collect();
            if !attempt(&mut state, State { moment, lost }).await? {
                break;
            }
            step *= 2;
        }
        if state == before {
            return Ok(state);
        }
    }
}
