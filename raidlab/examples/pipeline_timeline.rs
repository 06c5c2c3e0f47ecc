//! Draws the figure of docs/scheduler.md: the same reads with and without the pipeline.

use std::error::Error;
use std::io::Write;

use emudisk::rig::Rig;
use raidlab::bus::{self, Experiment, Method, Report};
use raidlab::plot::{self, Panel};

fn main() -> Result<(), Box<dyn Error>> {
    let rig = Rig::load("cheetah-ultra1")?;
    let run = |method| {
        let mut experiment = Experiment::new(4, 64 << 10);
        (experiment.method, experiment.timeline_rounds) = (method, 4);
        bus::run(&rig, &experiment)
    };
    let (naive, pipeline) = (run(Method::Naive)?, run(Method::Pipeline)?);
    let caption = |name, report: &Report| format!("{name}: {:.1} MiB/s", report.mib_per_s);
    let panels = [
        Panel { caption: &caption("without the pipeline", &naive), spans: &naive.timeline },
        Panel { caption: &caption("with the pipeline", &pipeline), spans: &pipeline.timeline },
    ];
    let svg = plot::timeline_svg("cheetah-ultra1: random reads of 64 KiB", 4, &panels);
    Ok(std::io::stdout().write_all(svg.as_bytes())?)
}
