//! Where RAID 5 and 6 put a stripe's units, in each of md's layouts.

use super::{Level, Placement};

/// A layout beyond the four [`Placement`]s.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum ParityOrder {
    First,
    Last,
    DdfZeroRestart,
    DdfNRestart,
    DdfNContinue,
    /// A RAID 5 with a further member for Q, as a change of level leaves it.
    QLast(Placement),
    FirstWithQLast,
}

use ParityOrder::*;

/// With md's numbers and mdadm's names.
const ORDERS: [(u32, &str, ParityOrder); 10] = [
    (4, "parity-first", First),
    (5, "parity-last", Last),
    (8, "ddf-zero-restart", DdfZeroRestart),
    (9, "ddf-N-restart", DdfNRestart),
    (10, "ddf-N-continue", DdfNContinue),
    (16, "left-asymmetric-6", QLast(Placement::LeftAsymmetric)),
    (17, "right-asymmetric-6", QLast(Placement::RightAsymmetric)),
    (18, "left-symmetric-6", QLast(Placement::LeftSymmetric)),
    (19, "right-symmetric-6", QLast(Placement::RightSymmetric)),
    (20, "parity-first-6", FirstWithQLast),
];

/// A stripe on `members`, of which `checks` hold P and Q.
#[derive(Clone, Copy)]
pub(super) struct ParityStripe {
    pub members: usize,
    pub checks: usize,
    pub number: u64,
}

impl ParityStripe {
    /// The member of a unit: of the data in order, then of P, then of Q.
    #[inline]
    pub(crate) fn role(self, placement: Placement, unit: usize) -> usize {
        let Self { members: n, checks, number } = self;
        let turn = (number % n as u64) as usize;
        let p = match placement {
            Placement::LeftAsymmetric | Placement::LeftSymmetric => n - 1 - turn,
            Placement::RightAsymmetric | Placement::RightSymmetric => turn,
        };
        let role = match placement {
            _ if unit >= n - checks => p + unit - (n - checks),
            Placement::LeftSymmetric | Placement::RightSymmetric => p + checks + unit,
            // Q has wrapped round to the first member.
            _ if p + checks > n => unit + 1,
            _ if unit < p => unit,
            _ => unit + checks,
        };
        if role >= n { role - n } else { role }
    }
}

impl ParityOrder {
    pub(crate) fn numbered(number: u32) -> Option<Self> {
        ORDERS.iter().find(|order| order.0 == number).map(|order| order.2)
    }

    pub(crate) fn named(name: &str) -> Option<Self> {
        ORDERS.iter().find(|order| order.1.eq_ignore_ascii_case(name)).map(|order| order.2)
    }

    pub(crate) fn name(self) -> &'static str {
        ORDERS.iter().find(|order| order.2 == self).expect("every order is listed").1
    }

    pub(crate) fn suits(self, level: Level) -> bool {
        level == Level::Raid6 || level == Level::Raid5 && matches!(self, First | Last)
    }

    /// Whether a unit's exponent in Q is its member's index, so that P and Q leave gaps.
    pub(crate) fn weighs_by_role(self) -> bool {
        matches!(self, DdfZeroRestart | DdfNRestart | DdfNContinue)
    }

    /// As [`ParityStripe::role`].
    pub(crate) fn role(self, stripe: ParityStripe, unit: usize) -> usize {
        let n = stripe.members;
        let without_q = ParityStripe { members: n - 1, checks: 1, ..stripe };
        match self {
            First => (unit + stripe.checks) % n,
            Last => unit,
            DdfZeroRestart => stripe.role(Placement::RightAsymmetric, unit),
            DdfNRestart => {
                let next = ParityStripe { number: stripe.number + 1, ..stripe };
                next.role(Placement::LeftAsymmetric, unit)
            }
            DdfNContinue => {
                let p = stripe.role(Placement::LeftSymmetric, n - 2);
                [p + 1 + unit, p, p + n - 1][unit.saturating_sub(n - 3)] % n
            }
            QLast(_) | FirstWithQLast if unit == n - 1 => unit,
            QLast(placement) => without_q.role(placement, unit),
            FirstWithQLast => First.role(without_q, unit),
        }
    }
}
