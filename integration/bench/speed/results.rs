//! Samples by measure and case, with their medians, spread and ratios.

use std::fmt::Display;
use std::io::Write;

use serde_json::{Value, json};

#[derive(Default)]
pub struct Results(Vec<Measure>);

struct Measure {
    name: String,
    /// Each with its samples, sorted.
    cases: Vec<(String, Vec<f64>)>,
    baseline: Option<Baseline>,
}

/// What each case of a measure is divided by.
#[derive(Clone, Copy)]
pub enum Baseline {
    Case(&'static str),
    /// The better of kernel routing with and without GRO, where more is better, and where less is.
    HigherKernel,
    LowerKernel,
}

impl Results {
    pub fn add(&mut self, measure: &str, case: impl Display, sample: f64) {
        let (case, cases) = (case.to_string(), &mut self.measure(measure).cases);
        let known = cases.iter().position(|(name, _)| *name == case);
        let at = known.unwrap_or_else(|| {
            cases.push((case, Vec::new()));
            cases.len() - 1
        });
        cases[at].1.push(sample);
        cases[at].1.sort_by(f64::total_cmp);
    }

    /// The same, for a measure whose cases are compared with a baseline.
    pub fn compare(&mut self, measure: &str, baseline: Baseline, case: impl Display, sample: f64) {
        self.measure(measure).baseline = Some(baseline);
        self.add(measure, case, sample);
    }

    pub fn print(&self) {
        let mut table = tabwriter::TabWriter::new(std::io::stdout());
        for measure in &self.0 {
            let versus = measure.baseline.map(|it| format!("\tthis / {}", it.name()));
            writeln!(
                table,
                "\n{}\tmedian\tleast\tmost{}",
                measure.name,
                versus.unwrap_or_default()
            )
            .unwrap();
            for (case, samples) in &measure.cases {
                let [median, least, most] = summary(samples).map(three_digits);
                let ratio = measure.ratio(samples).map(|ratio| format!("\t{ratio:.2}"));
                writeln!(
                    table,
                    "  {case}\t{median}\t{least}\t{most}{}",
                    ratio.unwrap_or_default()
                )
                .unwrap();
            }
        }
        table.flush().unwrap();
    }

    pub fn to_json(&self) -> Value {
        let describe = |measure: &Measure| {
            let case = |(name, samples): &(String, Vec<f64>)| {
                let [median, least, most] = summary(samples);
                let ratio = measure.ratio(samples);
                json!({ "case": name, "median": median, "least": least, "most": most, "samples": samples, "over_baseline": ratio })
            };
            let cases: Vec<_> = measure.cases.iter().map(case).collect();
            json!({ "measure": measure.name, "baseline": measure.baseline.map(Baseline::name), "cases": cases })
        };
        self.0.iter().map(describe).collect()
    }

    fn measure(&mut self, name: &str) -> &mut Measure {
        let known = self.0.iter().position(|measure| measure.name == name);
        let at = known.unwrap_or_else(|| {
            let (name, cases, baseline) = (name.into(), Vec::new(), None);
            self.0.push(Measure {
                name,
                cases,
                baseline,
            });
            self.0.len() - 1
        });
        &mut self.0[at]
    }
}

impl Measure {
    fn ratio(&self, samples: &[f64]) -> Option<f64> {
        let median_of = |case: &str| {
            let (_, samples) = self.cases.iter().find(|(name, _)| name == case)?;
            Some(summary(samples)[0])
        };
        let kernels = ["kernel", "kernel-gro"].into_iter().filter_map(median_of);
        let baseline = match self.baseline? {
            Baseline::Case(name) => median_of(name),
            Baseline::HigherKernel => kernels.reduce(f64::max),
            Baseline::LowerKernel => kernels.reduce(f64::min),
        };
        Some(summary(samples)[0] / baseline?)
    }
}

impl Baseline {
    fn name(self) -> &'static str {
        match self {
            Self::Case(name) => name,
            Self::HigherKernel | Self::LowerKernel => "the better kernel",
        }
    }
}

/// The median, least and most of sorted samples.
fn summary(samples: &[f64]) -> [f64; 3] {
    let last = samples.len() - 1;
    let median = f64::midpoint(samples[last / 2], samples[last.div_ceil(2)]);
    [median, samples[0], samples[last]]
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    summary(&samples)[0]
}

fn three_digits(value: f64) -> String {
    let decimals = (2.0 - value.abs().log10().floor()).clamp(0.0, 3.0);
    format!(
        "{value:.*}",
        if value == 0.0 { 0 } else { decimals as usize }
    )
}
