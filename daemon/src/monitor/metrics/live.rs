//! The workload, and predictions beside observations. None of it exists without load.

use raidcore::model::{Bottleneck, Model};

use super::Exposition;
use crate::monitor::live::{Description, Figures, Forecast, Load, Tails};
use crate::monitor::requests::QUANTILES;

pub(crate) fn collect(out: &mut Exposition, load: &Load) {
    workload(out, &load.workload);
    observed(out, load);
    for forecast in &load.predictions {
        model(out, forecast);
        if forecast.is_twin() {
            twin(out, load, forecast);
        } else if forecast.is_combined() {
            bottleneck(out, forecast);
        }
    }
    // A model with no answer at all is out of its range too.
    for model in Model::ALL.map(Model::name).into_iter().chain(["twin"]) {
        let is_in_range = load.predictions.iter().any(|one| one.model == model && one.is_in_range);
        out.gauge(
            "model_in_range",
            "1 while the load is of a kind that the model was validated on.",
        )
        .label("model", model)
        .set((!load.predictions.is_empty()).then_some(is_in_range));
    }
    out.gauge("recommended_chunk_bytes", "The chunk that would suit the workload best.")
        .set(load.recommended_chunk_bytes);
}

fn workload(out: &mut Exposition, workload: &Description) {
    out.gauge("workload_read_ratio", "Reads as a share of reads and writes.")
        .set(workload.read_share);
    out.gauge("workload_request_bytes", "The mean size of a request.")
        .each("op", [("read", workload.read_bytes), ("write", workload.write_bytes)]);
    out.gauge("workload_concurrency", "Mean reads and writes outstanding, while any is.")
        .set(workload.concurrency);
    out.gauge("workload_busy_ratio", "The share of the time with a read or write outstanding.")
        .set(workload.busy_share);
    out.gauge("workload_sequential_ratio", "The share that begin where an earlier one ended.")
        .set(workload.sequential_share);
    out.gauge("workload_span_ratio", "The share of the array between the lowest and highest byte.")
        .set(workload.span.end - workload.span.start);
}

fn observed(out: &mut Exposition, load: &Load) {
    out.gauge("observed_latency_seconds", "The mean latency of late.")
        .each("op", latencies(&load.observed));
    quantiles(
        out,
        "observed_latency_quantile_seconds",
        "Percentiles of the latency of late.",
        &load.observed_tails,
    );
    out.gauge("observed_bytes_per_second", "The rate of reads and writes of late.")
        .set(load.observed.bytes_per_second);
    out.gauge("observed_utilization_ratio", "The mean share of the time spent busy, of late.")
        .each("resource", utilizations(&load.observed));
    out.gauge("observed_rounds_ratio", "The share of emulated reads that came in rounds.")
        .set(load.rounds_share);
}

fn twin(out: &mut Exposition, load: &Load, forecast: &Forecast) {
    out.gauge("predicted_latency_seconds", "The mean latency of the same requests on the twin.")
        .each("op", latencies(&forecast.figures));
    quantiles(
        out,
        "predicted_latency_quantile_seconds",
        "Percentiles of the latency on the twin.",
        &load.predicted_tails,
    );
    out.gauge("twin_sampled_ratio", "The share of the requests that the twin went through.")
        .set(load.sampled_share);
}

fn quantiles(out: &mut Exposition, name: &'static str, help: &str, tails: &Tails) {
    for (op, seconds) in [("read", tails.read), ("write", tails.write), ("flush", tails.flush)] {
        let quantiles = QUANTILES.into_iter().zip(seconds.into_iter().flatten());
        out.gauge(name, help).label("op", op).each("quantile", quantiles);
    }
}

fn bottleneck(out: &mut Exposition, forecast: &Forecast) {
    let resources = Bottleneck::ALL.map(Bottleneck::name);
    out.gauge("predicted_bottleneck", "1 for what the combined model expects to limit throughput.")
        .each("resource", resources.map(|name| (name, name == forecast.bottleneck)));
}

fn model(out: &mut Exposition, Forecast { model, figures, errors, .. }: &Forecast) {
    out.gauge("model_latency_seconds", "The mean latency that a model expects.")
        .label("model", model)
        .each("op", latencies(figures));
    out.gauge("model_bytes_per_second", "The throughput that a model expects.")
        .label("model", model)
        .set(figures.bytes_per_second);
    out.gauge("model_utilization_ratio", "The utilisation that a model expects.")
        .label("model", model)
        .each("resource", utilizations(figures));
    let errors = [
        ("read_latency", errors.read_latency_seconds),
        ("write_latency", errors.write_latency_seconds),
        ("flush_latency", errors.flush_latency_seconds),
        ("throughput", errors.bytes_per_second),
        ("disk_utilization", errors.disk_utilization),
        ("bus_utilization", errors.bus_utilization),
    ];
    out.gauge("prediction_error_ratio", "Predicted over observed, less 1.")
        .label("model", model)
        .each("quantity", errors);
}

fn latencies(figures: &Figures) -> [(&'static str, Option<f64>); 3] {
    [
        ("read", figures.read_latency_seconds),
        ("write", figures.write_latency_seconds),
        ("flush", figures.flush_latency_seconds),
    ]
}

fn utilizations(figures: &Figures) -> [(&'static str, Option<f64>); 2] {
    [("disk", figures.disk_utilization), ("bus", figures.bus_utilization)]
}
