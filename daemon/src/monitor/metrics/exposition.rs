//! Gathers series into families, as Prometheus's text format demands.

use std::collections::BTreeMap;

use prometheus::TextEncoder;
use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};

const PREFIX: &str = "raidd_";

/// The answer to one scrape.
#[derive(Default)]
pub(crate) struct Exposition {
    families: BTreeMap<&'static str, MetricFamily>,
    array: String,
}

/// A family, and the labels chosen so far.
#[must_use]
pub(crate) struct Series<'a> {
    family: &'a mut MetricFamily,
    labels: Vec<LabelPair>,
}

/// What a sample can be made from. `None` makes no sample.
pub(crate) trait Value {
    fn number(self) -> Option<f64>;
}

macro_rules! counts_as_values {
    ($($kind:ty),*) => {$(
        impl Value for $kind {
            fn number(self) -> Option<f64> {
                Some(self as u64 as f64)
            }
        }
    )*};
}
counts_as_values!(bool, u64, usize);

impl Value for f64 {
    fn number(self) -> Option<f64> {
        Some(self)
    }
}

impl<T: Value> Value for Option<T> {
    fn number(self) -> Option<f64> {
        self?.number()
    }
}

impl Exposition {
    /// Gives every later series this `array` label.
    pub(crate) fn begin_array(&mut self, name: &str) {
        name.clone_into(&mut self.array);
    }

    pub(crate) fn counter(&mut self, name: &'static str, help: &str) -> Series<'_> {
        self.series(name, help, MetricType::COUNTER)
    }

    pub(crate) fn gauge(&mut self, name: &'static str, help: &str) -> Series<'_> {
        self.series(name, help, MetricType::GAUGE)
    }

    pub(crate) fn histogram(&mut self, name: &'static str, help: &str) -> Series<'_> {
        self.series(name, help, MetricType::HISTOGRAM)
    }

    pub(crate) fn encode(self) -> prometheus::Result<String> {
        let families = self.families.into_values().filter(|family| !family.get_metric().is_empty());
        let text = TextEncoder::new().encode_to_string(&families.collect::<Vec<_>>())?;
        // Prometheus keeps the label `quantile` from gauges, and the encoder knows no untyped series.
        Ok(text.replace("_quantile_seconds gauge\n", "_quantile_seconds untyped\n"))
    }

    fn series(&mut self, name: &'static str, help: &str, kind: MetricType) -> Series<'_> {
        let family = self.families.entry(name).or_insert_with(|| {
            let mut family = MetricFamily::default();
            family.set_name(format!("{PREFIX}{name}"));
            family.set_help(help.to_owned());
            family.set_field_type(kind);
            family
        });
        Series { family, labels: Vec::new() }.label("array", &self.array)
    }
}

impl Series<'_> {
    /// Adds a label. To Prometheus an empty one is the same as none, so it is left out.
    pub(crate) fn label(mut self, name: &str, value: impl ToString) -> Self {
        let mut label = LabelPair::default();
        label.set_name(name.to_owned());
        label.set_value(value.to_string());
        self.labels.extend((!label.value().is_empty()).then_some(label));
        self
    }

    pub(crate) fn set(self, value: impl Value) {
        let Some(number) = value.number() else { return };
        let mut metric = Metric::from_label(self.labels);
        if self.family.get_field_type() == MetricType::COUNTER {
            let mut counter = Counter::default();
            counter.set_value(number);
            metric.set_counter(counter);
        } else {
            let mut gauge = Gauge::default();
            gauge.set_value(number);
            metric.set_gauge(gauge);
        }
        self.family.mut_metric().push(metric);
    }

    /// Makes one series for each value of the label `name`.
    pub(crate) fn each(
        self,
        name: &str,
        values: impl IntoIterator<Item = (impl ToString, impl Value)>,
    ) {
        for (label, value) in values {
            Series { family: self.family, labels: self.labels.clone() }
                .label(name, label)
                .set(value);
        }
    }

    /// `buckets` gives each upper bound, with the count above the bound before it.
    pub(crate) fn distribution(
        self,
        buckets: impl IntoIterator<Item = (f64, u64)>,
        count: u64,
        sum: f64,
    ) {
        let cumulative = buckets.into_iter().scan(0, |so_far, (bound, count)| {
            *so_far += count;
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound);
            bucket.set_cumulative_count(*so_far);
            Some(bucket)
        });
        let mut histogram = Histogram::default();
        histogram.set_bucket(cumulative.collect());
        histogram.set_sample_count(count);
        histogram.set_sample_sum(sum);
        let mut metric = Metric::from_label(self.labels);
        metric.set_histogram(histogram);
        self.family.mut_metric().push(metric);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_share_a_family_and_their_names_stay_text() {
        let mut out = Exposition::default();
        for name in ["", "a\"} 1\n\\"] {
            out.begin_array(name);
            out.counter("x_total", "X.").each("op", [("read", Some(2_u64)), ("write", None)]);
            out.gauge("y", "Y.").set(None::<f64>);
        }
        let expected = r#"# HELP raidd_x_total X.
# TYPE raidd_x_total counter
raidd_x_total{op="read"} 2
raidd_x_total{array="a\"} 1\n\\",op="read"} 2
"#;
        assert_eq!(out.encode().unwrap(), expected);
    }

    #[test]
    fn buckets_add_up() {
        let mut out = Exposition::default();
        out.histogram("t", "T.").distribution([(0.5, 1), (1.0, 2)], 4, 9.0);
        let text = out.encode().unwrap();
        assert!(text.contains("{le=\"1\"} 3\nraidd_t_bucket{le=\"+Inf\"} 4\n"), "{text}");
    }
}
