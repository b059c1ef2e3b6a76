//! Prometheus' text format.
//!
//! The prometheus-client crate writes only OpenMetrics, which renames some of the memcached
//! exporter's counters, and it does not escape labels.

use std::fmt::{Display, Write};

use memdeck_model::latency::{Histogram, bin_of, middle_of};

/// A histogram's bounds are these powers of two of a microsecond, which are edges of our own bins.
const BOUNDS: std::ops::RangeInclusive<u32> = 6..=22;

/// Names and their escaped values, with commas between.
#[derive(Clone, Default)]
pub(crate) struct Labels(String);

impl Labels {
    pub fn of(pairs: &[(&str, &str)]) -> Self {
        Self::default().and(pairs)
    }

    pub fn and(&self, pairs: &[(&str, &str)]) -> Self {
        let mut text = self.0.clone();
        for (name, value) in pairs {
            text.extend([if text.is_empty() { "" } else { "," }, name, "=\""]);
            for c in value.chars() {
                match c {
                    '\\' | '"' => text.extend(['\\', c]),
                    '\n' => text.push_str("\\n"),
                    _ => text.push(c),
                }
            }
            text.push('"');
        }
        Self(text)
    }
}

/// A metric's lines must stand together, so each is written whole before the next.
#[derive(Default)]
pub(crate) struct Exposition {
    pub text: String,
    /// The metric that is being written.
    name: String,
}

impl Exposition {
    fn begin(&mut self, name: &str, kind: &str, help: &str) -> &mut Self {
        self.text.extend(["# HELP ", name, " ", help, "\n# TYPE ", name, " ", kind, "\n"]);
        name.clone_into(&mut self.name);
        self
    }

    pub fn counter(&mut self, name: &str, help: &str) -> &mut Self {
        self.begin(name, "counter", help)
    }

    pub fn gauge(&mut self, name: &str, help: &str) -> &mut Self {
        self.begin(name, "gauge", help)
    }

    fn line(&mut self, suffix: &str, labels: &Labels, value: impl Display) {
        // Writing to a string cannot fail.
        let _ = writeln!(self.text, "{}{suffix}{{{}}} {value}", self.name, labels.0);
    }

    /// A line for each of `subjects` whose value is known, with the labels `more`.
    pub fn lines<T, V: Display>(
        &mut self,
        subjects: &[(Labels, T)],
        more: &[(&str, &str)],
        value: impl Fn(&T) -> Option<V>,
    ) -> &mut Self {
        for (labels, subject) in subjects {
            if let Some(value) = value(subject) {
                self.line("", &labels.and(more), value);
            }
        }
        self
    }

    /// A histogram of seconds for each of `subjects` that has had a request.
    pub fn durations<T>(
        &mut self,
        name: &str,
        help: &str,
        subjects: &[(Labels, T)],
        histogram: impl Fn(&T) -> &Histogram,
    ) {
        self.begin(name, "histogram", help);
        let bounds: Vec<(u8, String)> = BOUNDS
            .map(|power| (bin_of(1 << power), (f64::from(1_u32 << power) / 1e6).to_string()))
            .collect();
        for (labels, subject) in subjects {
            let histogram = histogram(subject);
            if histogram.is_empty() {
                continue;
            }
            for (edge, bound) in &bounds {
                let below = histogram.bins().iter().take_while(|(bin, _)| bin < edge);
                let count = below.fold(0, |sum: u64, (_, count)| sum.saturating_add(*count));
                self.line("_bucket", &labels.and(&[("le", bound)]), count);
            }
            self.line("_bucket", &labels.and(&[("le", "+Inf")]), histogram.count());
            let micros = |&(bin, count): &(u8, u64)| middle_of(bin) as f64 * count as f64;
            self.line("_sum", labels, histogram.bins().iter().map(micros).sum::<f64>() / 1e6);
            self.line("_count", labels, histogram.count());
        }
    }
}
