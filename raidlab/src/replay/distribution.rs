//! Service times, in order of size.

/// A sample of service times that is not empty.
#[derive(Clone, Debug)]
pub struct Distribution {
    sorted_ms: Vec<f64>,
}

impl Distribution {
    /// Sorts a copy of `times_ms`.
    pub fn new(times_ms: &[f64]) -> Self {
        let mut sorted_ms = times_ms.to_vec();
        // Times are never negative, and such floats are ordered as their bits are.
        sorted_ms.sort_unstable_by_key(|ms| ms.to_bits());
        Self { sorted_ms }
    }

    /// The mean.
    pub fn mean_ms(&self) -> f64 {
        self.sorted_ms.iter().sum::<f64>() / self.sorted_ms.len() as f64
    }

    /// The least time that `share` of the sample does not exceed.
    pub fn quantile_ms(&self, share: f64) -> f64 {
        let rank = (share * self.sorted_ms.len() as f64).ceil() as usize;
        self.sorted_ms[rank.clamp(1, self.sorted_ms.len()) - 1]
    }

    /// Ruemmler and Wilkes's demerit against a sample of the same size: the root mean square of
    /// the differences at equal rank.
    pub fn demerit_ms(&self, other: &Self) -> f64 {
        let squares = self.sorted_ms.iter().zip(&other.sorted_ms).map(|(a, b)| (a - b).powi(2));
        (squares.sum::<f64>() / self.sorted_ms.len() as f64).sqrt()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn demerit_compares_ranks_and_not_requests() {
        let times = Distribution::new(&[9.0, 1.0, 5.0, 0.0]);
        assert_eq!(times.demerit_ms(&Distribution::new(&[0.0, 5.0, 9.0, 1.0])), 0.0);
        assert_eq!(times.demerit_ms(&Distribution::new(&[0.0, 1.0, 5.0, 13.0])), 2.0);
        assert_eq!([0.0, 0.5, 1.0].map(|share| times.quantile_ms(share)), [0.0, 1.0, 9.0]);
    }
}
