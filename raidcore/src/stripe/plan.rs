//! Choosing how to write a stripe with parity (Lee 1993, section 2.3).

use super::Units;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Method {
    /// Every data unit is new, so nothing is read.
    FullStripe,
    /// Read the old data and old parity, and add the difference.
    ReadModifyWrite,
    /// Read the untouched data, and compute parity afresh.
    ReconstructWrite,
}

/// What a write has to keep right in one stripe.
#[derive(Clone, Copy)]
pub(super) struct Stripe {
    pub data: Units,
    /// The check units that have a member.
    pub checks: Units,
    /// Whether old parity is known to be right.
    pub is_synced: bool,
}

impl Stripe {
    /// The units that `method` reads in a band where `written` change.
    pub(crate) fn reads(self, method: Method, written: Units) -> Units {
        match method {
            Method::ReadModifyWrite if written != self.data => written | self.checks,
            _ => self.data - written,
        }
    }

    /// The method that reads fewer members. Both write the same ones.
    ///
    /// `bands` gives the written units of each band; `is_readable` is asked only as needed, so that
    /// a small write costs the same however wide the stripe.
    pub(crate) fn choose(
        self,
        bands: impl Iterator<Item = Units> + Clone,
        is_readable: impl Fn(Units) -> bool,
    ) -> Method {
        let reads =
            |method| bands.clone().fold(Units::NONE, |all, band| all | self.reads(method, band));
        let (modify, reconstruct) = (Method::ReadModifyWrite, Method::ReconstructWrite);
        if reads(reconstruct).is_empty() {
            return Method::FullStripe;
        }
        let modify_is_better = self.is_synced && reads(modify).len() < reads(reconstruct).len();
        let ranked = if modify_is_better { [modify, reconstruct] } else { [reconstruct, modify] };
        // If both need a missing unit, all the others are read to decode it anyway.
        ranked.into_iter().find(|&method| is_readable(reads(method))).unwrap_or(reconstruct)
    }
}

#[cfg(test)]
mod tests {
    use super::Method::*;
    use super::*;

    fn choose(data_units: usize, checks: usize, written: usize, missing: Units) -> Method {
        let data = Units::first(data_units);
        let stripe =
            Stripe { data, checks: Units::first(data_units + checks) - data, is_synced: true };
        stripe.choose([Units::first(written)].into_iter(), |units| (units & missing).is_empty())
    }

    #[test]
    fn the_method_with_fewer_reads_wins() {
        let methods =
            |checks| (1..=7).map(|n| choose(7, checks, n, Units::NONE)).collect::<Vec<_>>();
        let (modify, rebuild) = (ReadModifyWrite, ReconstructWrite);
        assert_eq!(methods(1), [modify, modify, rebuild, rebuild, rebuild, rebuild, FullStripe]);
        assert_eq!(choose(8, 1, 3, Units::NONE), modify);
        assert_eq!(choose(8, 2, 3, Units::NONE), rebuild);
    }

    #[test]
    fn a_missing_member_rules_out_the_method_that_reads_it() {
        assert_eq!(choose(7, 1, 1, Units::one(0)), ReconstructWrite);
        assert_eq!(choose(7, 1, 6, Units::one(6)), ReadModifyWrite);
    }
}
