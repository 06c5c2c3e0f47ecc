//! Where in the array some requests fell.

/// The range that some reads and writes covered, and the grid that their offsets lay on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Footprint {
    pub start: u64,
    pub end: u64,
    /// The greatest common divisor of the offsets: 0 if all were 0.
    pub alignment_bytes: u64,
}

impl Footprint {
    #[inline]
    pub(crate) fn of(offset: u64, len_bytes: u64) -> Self {
        Self { start: offset, end: offset.saturating_add(len_bytes), alignment_bytes: offset }
    }

    #[inline]
    pub(crate) fn union(self, other: Self) -> Self {
        Self {
            start: self.start.min(other.start),
            end: self.end.max(other.end),
            alignment_bytes: gcd(other.alignment_bytes, self.alignment_bytes),
        }
    }
}

/// Takes one division when `b` divides `a`, which is the usual case.
#[inline]
fn gcd(mut a: u64, mut b: u64) -> u64 {
    while b != 0 {
        (a, b) = (b, a % b);
    }
    a
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_grid_need_not_be_a_power_of_two() {
        let all = [0, 9, 6, 15].map(|i| Footprint::of(i << 16, 512)).into_iter();
        let expected = Footprint { start: 0, end: (15 << 16) + 512, alignment_bytes: 3 << 16 };
        assert_eq!(all.reduce(Footprint::union), Some(expected));
    }
}
