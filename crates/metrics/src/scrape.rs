//! The answer to one scrape, as it is put together.

use prometheus::TextEncoder;
use prometheus::proto::{self, MetricFamily, MetricType};

/// The name and the value of each label of one series.
type Labels<'a> = &'a [(&'a str, &'a str)];

/// The metrics that have been added so far.
pub struct Scrape(pub Vec<MetricFamily>);

/// A metric of a [`Scrape`], to which series can be added. It is left out if it gets none.
pub struct Family<'a>(&'a mut MetricFamily);

impl Scrape {
    pub fn counter(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(MetricType::COUNTER, name, help)
    }

    pub fn gauge(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(MetricType::GAUGE, name, help)
    }

    pub fn histogram(&mut self, name: &str, help: &str) -> Family<'_> {
        self.family(MetricType::HISTOGRAM, name, help)
    }

    /// Prometheus's text format, sorted by name and then by the labels' values.
    pub fn encode(mut self) -> prometheus::Result<String> {
        self.0.retain(|family| !family.get_metric().is_empty());
        self.0.sort_by(|a, b| a.name().cmp(b.name()));
        for family in &mut self.0 {
            family.mut_metric().sort_by_cached_key(|series| {
                Vec::from_iter(series.get_label().iter().map(|it| it.value().to_owned()))
            });
        }
        TextEncoder::new().encode_to_string(&self.0)
    }

    fn family(&mut self, kind: MetricType, name: &str, help: &str) -> Family<'_> {
        let family = self.0.push_mut(MetricFamily::default());
        family.set_field_type(kind);
        family.set_name(name.into());
        family.set_help(help.into());
        Family(family)
    }
}

impl Family<'_> {
    /// Adds a series to a counter.
    pub fn total(&mut self, labels: Labels, total: u64) {
        let mut counter = proto::Counter::default();
        counter.set_value(total as f64);
        self.series(labels).set_counter(counter);
    }

    /// Adds a series to a gauge.
    pub fn set(&mut self, labels: Labels, value: f64) {
        let mut gauge = proto::Gauge::default();
        gauge.set_value(value);
        self.series(labels).set_gauge(gauge);
    }

    /// Adds a series that has no value yet. Its labels are sorted by name.
    pub fn series(&mut self, labels: Labels) -> &mut proto::Metric {
        let mut pairs = Vec::new();
        for &(name, value) in labels {
            let pair = pairs.push_mut(proto::LabelPair::default());
            pair.set_name(name.into());
            pair.set_value(value.into());
        }
        pairs.sort_by(|a, b| a.name().cmp(b.name()));
        let series = self.0.mut_metric().push_mut(proto::Metric::default());
        series.set_label(pairs);
        series
    }
}
