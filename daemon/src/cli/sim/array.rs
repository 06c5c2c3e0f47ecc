//! `raidd sim array`.

use std::num::NonZeroU64;
use std::process::ExitCode;

use anyhow::ensure;
use emudisk::rig::Rig;
use raidcore::array::Consistency;
use raidcore::model::{Bottleneck, Model};
use raidcore::sched::Policy;
use raidlab::closed_loop::Experiment;
use serde::Serialize;

use crate::cli::advise::options::{
    self, AnyLevel, ArrayOptions, CONCURRENCY_MAX, LoadOptions, mib,
};
use crate::cli::output::{self, Table};
use crate::cli::parse;

/// Load an emulated array with clients in a closed loop, and compare it with the model
#[derive(Debug, clap::Args)]
#[command(after_help = "Examples:
  raidd sim array --rig fujitsu --level 5 --disks 8 --chunk 64K --size 256K --concurrency 4
  raidd sim array --rig sata-7200 --disks 6 --size 4K --op write --consistency journal
  raidd sim array --rig amdahl-6380a --level 3 --disks 9 --size 400K --distribution normal")]
pub(crate) struct Args {
    #[command(flatten)]
    array: ArrayOptions,
    /// 0, 1, 3, 4, 5, 6 or 10. RAID 3 has a chunk of one sector and synchronised spindles
    #[arg(long, default_value = "5")]
    level: AnyLevel,
    /// Any multiple of 512 bytes
    #[arg(long, value_name = "SIZE", default_value = "64K", value_parser = parse::size)]
    chunk: u64,
    /// The size of a request
    #[arg(long, default_value = "256K", value_parser = options::request_size)]
    size: u64,
    /// How many requests are outstanding
    #[arg(long, default_value_t = 4, value_parser = clap::value_parser!(u16).range(1..=CONCURRENCY_MAX))]
    concurrency: u16,
    #[command(flatten)]
    load: LoadOptions,
    /// Issue a flush after every N writes, as fio's --fsync does
    #[arg(long, value_name = "N")]
    flush_every: Option<NonZeroU64>,
    /// auto, fifo (as in the papers), sorted or pipeline
    #[arg(long, default_value = "fifo")]
    scheduler: Policy,
    /// journal or bitmap [default: neither, as in the papers]
    #[arg(long)]
    consistency: Option<Consistency>,
    /// How many requests to measure
    #[arg(long, default_value_t = 4000, value_parser = clap::value_parser!(u64).range(1..=100_000_000))]
    requests: u64,
    /// Seeds the requests
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Report {
    rig: String,
    level: u8,
    disks: usize,
    chunk_bytes: u64,
    requests: u64,
    mib_per_s: f64,
    requests_per_s: f64,
    latency_ms: f64,
    latency_p50_ms: f64,
    latency_p90_ms: f64,
    latency_p99_ms: f64,
    /// The mean, if there were flushes.
    flush_ms: Option<f64>,
    utilization: f64,
    bus_utilization: f64,
    model_mib_per_s: Option<f64>,
    model_requests_per_s: Option<f64>,
    model_latency_ms: Option<f64>,
    model_utilization: Option<f64>,
    model_bus_utilization: Option<f64>,
    model_bottleneck: Option<Bottleneck>,
    /// Whether the model was validated on such a case. It has no figures at all for flash.
    model_in_range: bool,
    /// Lee's model alone, which covers only reads of a healthy array.
    lee_mib_per_s: Option<f64>,
    lee_utilization: Option<f64>,
}

pub(crate) fn run(args: Args) -> anyhow::Result<ExitCode> {
    let experiment = args.experiment()?;
    let model = experiment.predict(Model::Combined);
    let (lee, outcome) = (experiment.predict(Model::Lee), experiment.run()?);
    let report = Report {
        rig: experiment.rig.name.clone(),
        level: args.level.number(),
        disks: experiment.setup.geometry.members,
        chunk_bytes: experiment.setup.geometry.chunk_bytes,
        requests: outcome.requests,
        mib_per_s: mib(outcome.bytes_per_s),
        requests_per_s: outcome.requests_per_s,
        latency_ms: outcome.latency_s * 1e3,
        latency_p50_ms: outcome.latency_p50_s * 1e3,
        latency_p90_ms: outcome.latency_p90_s * 1e3,
        latency_p99_ms: outcome.latency_p99_s * 1e3,
        flush_ms: outcome.flush_latency_s.map(|seconds| seconds * 1e3),
        utilization: outcome.disk_utilization,
        bus_utilization: outcome.bus_utilization,
        model_mib_per_s: model.map(|model| mib(model.bytes_per_s)),
        model_requests_per_s: model.map(|model| model.requests_per_s),
        model_latency_ms: model.map(|model| model.latency_s * 1e3),
        model_utilization: model.map(|model| model.disk_utilization),
        model_bus_utilization: model.map(|model| model.bus_utilization),
        model_bottleneck: model.map(|model| model.bottleneck),
        model_in_range: experiment.is_in_range(Model::Combined),
        lee_mib_per_s: lee.map(|lee| mib(lee.bytes_per_s)),
        lee_utilization: lee.map(|lee| lee.disk_utilization),
    };
    output::report(args.json, &report, || text(&args, &experiment, &report))?;
    Ok(ExitCode::SUCCESS)
}

impl Args {
    fn experiment(&self) -> anyhow::Result<Experiment> {
        const IN_FLIGHT_BYTES_MAX: u64 = 1 << 30;
        ensure!(
            self.size * u64::from(self.concurrency) <= IN_FLIGHT_BYTES_MAX,
            "that is more than 1 GiB outstanding; lower --size or --concurrency"
        );
        let consistency = self.level.consistency(self.consistency)?;
        let rig = Rig::load(&self.array.rig)?;
        let (rig, geometry) = self.level.on(rig, self.array.disks.into(), self.chunk);
        let mut load = self.load.load(self.load.sizes(self.size), self.concurrency.into());
        load.flush_every = self.flush_every;
        if load.flush_every.is_some() && load.read_share == 1.0 {
            output::note(
                "warning: --flush-every counts writes, and there are none; pass --op write or --reads",
            );
        }
        let mut experiment = Experiment::new(&rig, geometry, load);
        experiment.setup = self.array.setup(&rig, geometry)?;
        experiment.setup.scheduler = self.scheduler;
        experiment.setup.consistency = consistency;
        (experiment.requests, experiment.seed) = (self.requests, self.seed);
        options::ensure_room(&experiment.setup, self.size)?;
        Ok(experiment)
    }
}

fn text(args: &Args, experiment: &Experiment, report: &Report) -> String {
    let mut table = Table::new(["", "SIMULATED", "MODEL", "ERROR"]);
    let percent = |share: Option<f64>| share.map(|share| 100.0 * share);
    let rows = [
        ("MiB/s", Some(report.mib_per_s), report.model_mib_per_s),
        ("requests/s", Some(report.requests_per_s), report.model_requests_per_s),
        ("latency, ms", Some(report.latency_ms), report.model_latency_ms),
        ("  median", Some(report.latency_p50_ms), None),
        ("  90th percentile", Some(report.latency_p90_ms), None),
        ("  99th percentile", Some(report.latency_p99_ms), None),
        ("flush, ms", report.flush_ms, None),
        ("disks busy, %", Some(100.0 * report.utilization), percent(report.model_utilization)),
        (
            "bus busy, %",
            Some(100.0 * report.bus_utilization),
            percent(report.model_bus_utilization),
        ),
    ];
    for (name, simulated, model) in rows {
        let Some(simulated) = simulated else { continue };
        let error = model.filter(|_| simulated >= 0.005).map(|model| model / simulated - 1.0);
        let figures =
            [Some(simulated), model].into_iter().flatten().map(|value| format!("{value:.2}"));
        let error = error.map(|error| format!("{:+.1}%", 100.0 * error));
        table.row([name.to_owned()].into_iter().chain(figures).chain(error));
    }
    let verdict = match report.model_bottleneck {
        Some(bottleneck) if report.model_in_range => format!("predicted bottleneck: {bottleneck}"),
        Some(bottleneck) => format!(
            "predicted bottleneck: {bottleneck}\nThe model was not validated on such a load: go by the simulation."
        ),
        None => "The model covers only hard drives that are all alike.".into(),
    };
    format!(
        "{} on {} disks of {}, chunk {}, scheduler {}\n{} {}, {} outstanding, {} measured\n\n\
         {table}\n{verdict}",
        args.level,
        report.disks,
        report.rig,
        output::bytes(report.chunk_bytes),
        args.scheduler,
        options::describe_sizes(experiment.load.sizes),
        options::describe_mix(experiment.load.read_share),
        args.concurrency,
        report.requests,
    )
}
