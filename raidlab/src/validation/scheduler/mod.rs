//! The scheduler and collective I/O against the bus-model and disk-directed papers.

mod auto;
mod directed;
mod pipeline;

use emudisk::rig::Rig;

use super::Table;

/// Every comparison, with workloads drawn from `seed`.
pub fn tables(seed: u64) -> Vec<Table> {
    [pipeline::tables(seed), directed::tables(|_| true, seed), auto::tables(&auto::SIZES_KIB, seed)]
        .concat()
}

fn rig(name: &str) -> Rig {
    Rig::load(name).expect("the rig is built in")
}

/// By how much `figure` is above `base`.
fn gain_percent(figure: f64, base: f64) -> f64 {
    (figure / base - 1.0) * 100.0
}

#[cfg(test)]
mod tests {
    use super::*;

    fn assert_met(tables: Vec<Table>) {
        let rows = || tables.iter().flat_map(|t| t.rows.iter().map(move |row| (&t.title, row)));
        let missed: Vec<_> = rows().filter(|(_, row)| row.met == Some(false)).collect();
        assert!(missed.is_empty(), "{missed:#?}");
        assert!(rows().any(|(_, row)| row.met.is_some()));
    }

    #[test]
    fn the_pipeline_gains_and_loses_as_in_the_paper() {
        assert_met(pipeline::tables(1));
    }

    #[test]
    fn disk_directed_io_runs_at_the_published_rates() {
        assert_met(directed::tables(|pattern| ["rb", "rcc", "wn", "wbc"].contains(&pattern), 1));
    }

    #[test]
    fn auto_fills_the_bus_and_never_trails_a_fixed_scheduler() {
        // Where the pipeline loses most, where the bus fills, and where the pipeline wins.
        assert_met(auto::tables(&[16, 128, 512], 1));
    }
}
