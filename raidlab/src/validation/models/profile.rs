//! The black-box analysis, on rigs whose parameters are known.

use raidcore::layout::{Geometry, Level};
use raidcore::sched::Policy;

use super::{Comparison, Slice, Table, rig};
use crate::advice::hardware;
use crate::profile::{Analysis, Direction, Shape, Sweep};

const RIGS: [&str; 5] = ["lightning", "fujitsu", "amdahl-6380a", "cheetah-ultra1", "sata-7200"];

pub(super) fn table(slice: Slice) -> Table {
    let rows = slice.run(&RIGS, |name| {
        let rig = rig(name);
        let buses = 4usize.div_ceil(rig.bus.disks_per_bus as usize);
        let shape = Shape { geometry: Geometry::new(Level::Raid0, 4, 64 << 10), buses };
        let sweep = Sweep { shape, direction: Direction::Read, seed: slice.seed };
        let points = sweep.simulated(&rig, Policy::Fifo, |_| ()).expect("the design is valid");
        let (found, drive) =
            (Analysis::of(&points)[0].profiles[0].profile, hardware(&rig, 0..u64::MAX).drive);
        let compare = |what: &str, ours: f64, known: f64| {
            let is_near = (ours / known - 1.0).abs() <= 0.1;
            Comparison::new(format!("{name}: {what}"), ours, Some(known))
                .judged("within 10%", is_near)
        };
        [
            compare("positioning time, ms", 1e3 * found.per_access_s, 1e3 * drive.positioning_s()),
            compare("transfer rate, MB/s", 1e-6 / found.per_byte_s, 1e-6 * drive.bytes_per_s()),
        ]
    });
    Table {
        title: "Profiles of four disks, beside the rig's own figures".into(),
        rows: rows.concat(),
    }
}
