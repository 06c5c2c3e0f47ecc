//! What a change puts in its range, as journal records, the commit log and the write log store it.

use crate::disk::Provision;
use crate::overlay::Fill;

pub(crate) const DATA: u32 = 0;
const HOLE: u32 = 1;
const KEPT_ZEROS: u32 = 2;
/// Each of the three may give this a meaning of its own.
pub(crate) const OTHER: u32 = 3;

pub(crate) fn code(fill: &Fill) -> u32 {
    match fill {
        Fill::Data(_) => DATA,
        Fill::Zeros { provision, .. } => zeros_code(*provision),
    }
}

pub(crate) fn zeros_code(provision: Provision) -> u32 {
    match provision {
        Provision::Release => HOLE,
        Provision::Keep => KEPT_ZEROS,
    }
}

/// `None` unless `code` is one of zeros.
pub(crate) fn provision(code: u32) -> Option<Provision> {
    [Provision::Release, Provision::Keep].into_iter().find(|&one| zeros_code(one) == code)
}
