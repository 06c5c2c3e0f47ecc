//! Least squares, and the measures of error in section 3.4 of Lee's dissertation.

use nalgebra::{DMatrix, DVector};
use serde::Serialize;

/// How far predictions are from measurements.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[non_exhaustive]
pub struct Errors {
    /// The coefficient of determination.
    pub r_squared: f64,
    /// The largest error, as a share of the measurement.
    pub max_error: f64,
    /// The error that 90% of the points are within.
    pub p90_error: f64,
}

impl Errors {
    /// Compares pairs of a positive measurement and its prediction. There must be some.
    pub(crate) fn of(pairs: &[(f64, f64)]) -> Self {
        let mean = pairs.iter().map(|(actual, _)| actual).sum::<f64>() / pairs.len() as f64;
        let total: f64 = pairs.iter().map(|(actual, _)| (actual - mean).powi(2)).sum();
        let missed: f64 = pairs.iter().map(|(actual, fitted)| (actual - fitted).powi(2)).sum();
        let errors = pairs.iter().map(|(actual, fitted)| ((fitted / actual - 1.0).abs(), 1.0));
        Self {
            r_squared: 1.0 - missed / total.max(f64::MIN_POSITIVE),
            max_error: quantile(errors.clone(), 1.0),
            p90_error: quantile(errors, 0.9),
        }
    }
}

/// The least of the weighted values that has `share` of the weight at or below it.
pub(crate) fn quantile(values: impl IntoIterator<Item = (f64, f64)>, share: f64) -> f64 {
    let mut values: Vec<_> = values.into_iter().collect();
    values.sort_by(|a, b| a.0.total_cmp(&b.0));
    let wanted = share * values.iter().map(|(_, weight)| weight).sum::<f64>();
    let mut below = 0.0;
    let reached = values.iter().find(|(_, weight)| {
        below += weight;
        below >= wanted
    });
    reached.map_or(f64::NAN, |&(value, _)| value)
}

/// A coefficient of a regression.
#[derive(Clone, Copy, Debug)]
pub(super) struct Coefficient {
    pub value: f64,
    /// The value over its standard deviation.
    pub t_statistic: f64,
}

/// Fits `y = k . f` to rows of `(f, y)`, minimising the relative errors, so that large requests do
/// not drown out small ones. `None` if the rows cannot tell the terms apart.
pub(super) fn least_squares(rows: &[(Vec<f64>, f64)]) -> Option<Vec<Coefficient>> {
    let terms = rows.first()?.0.len();
    let freedom = rows.len().checked_sub(terms).filter(|&freedom| freedom > 0)?;
    let mut basis =
        DMatrix::from_fn(rows.len(), terms, |row, term| rows[row].0[term] / rows[row].1);
    // Columns of unit length make the determinant a measure of their independence.
    let lengths: Vec<f64> =
        basis.column_iter_mut().map(|mut column| column.normalize_mut()).collect();
    let normal = basis.tr_mul(&basis);
    let inverse = (normal.determinant() > 1e-6).then(|| normal.try_inverse())??;
    let ones = DVector::repeat(rows.len(), 1.0);
    let solution = &inverse * basis.tr_mul(&ones);
    let variance = ((ones - basis * &solution).norm_squared() / freedom as f64).max(1e-18);
    let coefficient = |term: usize| Coefficient {
        value: solution[term] / lengths[term],
        t_statistic: solution[term] / (variance * inverse[(term, term)]).sqrt(),
    };
    Some((0..terms).map(coefficient).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mean_has_the_textbook_t_statistic() {
        // k = 1.5 / 1.25; the residuals -0.2 and 0.4 give it a variance of 0.2 / 1.25.
        let fit = least_squares(&[(vec![1.0], 1.0), (vec![1.0], 2.0)]).unwrap();
        assert!((fit[0].value - 1.2).abs() < 1e-9 && (fit[0].t_statistic - 3.0).abs() < 1e-9);
    }

    #[test]
    fn the_disk_of_section_5_2_positions_in_20_ms() {
        let rows = [(1.0, 21.0), (4.0, 24.0), (8.0, 27.0), (16.0, 37.0)];
        let fit = least_squares(&rows.map(|(kib, ms)| (vec![1.0, kib], ms))).unwrap();
        assert_eq!([fit[0].value.round(), fit[1].value.round()], [20.0, 1.0]);
    }

    #[test]
    fn terms_that_move_together_are_refused() {
        let rows = [1.0, 2.0, 3.0, 4.0].map(|n| (vec![n, 4096.0 * n], n + 0.5));
        assert!(least_squares(&rows).is_none());
    }

    #[test]
    fn one_outlier_in_ten_moves_only_the_worst_error() {
        let mut pairs: Vec<_> = (1..=9).map(|y| (f64::from(y), f64::from(y))).collect();
        pairs.push((10.0, 15.0));
        let errors = Errors::of(&pairs);
        assert_eq!((errors.max_error, errors.p90_error), (0.5, 0.0));
        assert!((errors.r_squared - (1.0 - 25.0 / 82.5)).abs() < 1e-12);
    }
}
