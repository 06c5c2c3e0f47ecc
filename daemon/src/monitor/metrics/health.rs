//! The array's assessment, which the alerts are made from.

use super::{Exposition, word};
use crate::health::{Assessment, Kind, Notice, Signs};

pub(crate) fn collect(out: &mut Exposition, signs: &Signs, assessment: &Assessment) {
    let count = |notices: &[Notice], kind| {
        (word(kind), notices.iter().filter(|notice| notice.kind == kind).count())
    };
    out.gauge("array_severity", "0 if all is well, 1 for a warning, and 2 if it is critical.")
        .set(assessment.severity as u64);
    out.gauge("notices", "What `raidd status` says is wrong.")
        .each("kind", Kind::NOTICES.map(|kind| count(&assessment.notices, kind)));
    out.gauge("warnings", "What `raidd status` says puts the data at risk.")
        .each("kind", Kind::WARNINGS.map(|kind| count(&signs.warnings, kind)));
}
