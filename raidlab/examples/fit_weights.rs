//! Fits the combined model's weights to simulations, and prints them for `model/combined/fitted.rs`.
//!
//! ```sh
//! cargo run --release --example fit_weights [CASES [SEED]]
//! ```
//!
//! It takes Gauss-Newton steps on the logarithms of throughput and of the weights. Each weight is
//! pulled towards its present value, so one that few cases depend on stays where it is.

use nalgebra::{DMatrix, DVector};
use raidcore::model::{Model, fitting};
use raidlab::closed_loop::Experiment;
use raidlab::validation::models::cases_for_fitting;

const STEPS: usize = 3;
/// Moving a weight by a factor of e costs as much as one case that is off by this logarithm.
const PULL: f64 = 0.5;
const NUDGE: f64 = 0.02;

/// For each case, the logarithm of predicted over simulated throughput.
fn errors(cases: &[(Experiment, f64)], log_weights: &DVector<f64>) -> DVector<f64> {
    fitting::set_weights(log_weights.iter().map(|log| log.exp()).collect());
    let error = |(case, simulated): &(Experiment, f64)| {
        case.predict(Model::Combined).map_or(0.0, |model| (model.requests_per_s / simulated).ln())
    };
    DVector::from_iterator(cases.len(), cases.iter().map(error))
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let mut arguments = std::env::args().skip(1).map(|text| text.parse::<u64>());
    let count = arguments.next().unwrap_or(Ok(1000))? as usize;
    // `sim validate` has seed 1.
    let cases = cases_for_fitting(count, arguments.next().unwrap_or(Ok(100))?);
    let (names, present): (Vec<_>, Vec<_>) = fitting::WEIGHTS.iter().copied().unzip();
    let present = DVector::from_vec(present).map(f64::ln);
    let report = |logs: &DVector<f64>| {
        let found = errors(&cases, logs);
        let rms = (found.norm_squared() / count as f64).sqrt();
        eprintln!("errors of the logarithm: root mean square {rms:.4}, worst {:.3}", found.amax());
        found
    };
    let mut logs = present.clone();
    for _ in 0..STEPS {
        let found = report(&logs);
        let slope = |weight| {
            let mut nudged = logs.clone();
            nudged[weight] += NUDGE;
            (errors(&cases, &nudged) - &found) / NUDGE
        };
        let slopes = DMatrix::from_columns(&(0..names.len()).map(slope).collect::<Vec<_>>());
        let pull = DMatrix::identity(names.len(), names.len()) * PULL.powi(2);
        let gradient = slopes.tr_mul(&found) + &pull * (&logs - &present);
        logs -= (slopes.tr_mul(&slopes) + pull)
            .cholesky()
            .ok_or("no step is possible")?
            .solve(&gradient);
    }
    report(&logs);
    names.iter().zip(&logs).for_each(|(name, log)| println!("{name} = {:.3};", log.exp()));
    Ok(())
}
