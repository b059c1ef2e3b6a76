//! What happened, on a chart: operations as shaded stretches of time, events as marks on its axis.

#[cfg(feature = "ssr")]
use super::history::ChartHistory;
use super::plot::{Plot, percent};
use crate::{prelude::*, widgets::Tone};

/// The most characters of a label on the chart. The cursor's box has the rest.
const LABEL_CHARS: usize = 22;
/// The part of the chart's width that a label is given.
const LABEL_WIDTH: f64 = 0.3;

/// When an operation ran, in Unix seconds.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct OperationSpan {
    pub label: String,
    from: i64,
    /// None while it runs.
    to: Option<i64>,
}

impl OperationSpan {
    /// None for one that never left the queue.
    #[cfg(feature = "ssr")]
    pub fn of(operation: &Operation) -> Option<Self> {
        Some(Self {
            label: operation.summary.clone(),
            from: operation.started_at?.timestamp(),
            to: operation.finished_at.map(|at| at.timestamp()),
        })
    }

    #[cfg(feature = "ssr")]
    pub fn lies_in(&self, history: &ChartHistory) -> bool {
        history.steps > 0 && self.ends_after(history.period.0) && self.from < history.period.1
    }

    fn ends_after(&self, at: i64) -> bool {
        self.to.is_none_or(|to| to >= at)
    }

    /// Whether it ran in a step of `plot`, or next to it: a pointer must be able to find it.
    pub fn touches(&self, plot: &Plot, step: usize) -> bool {
        let at = plot.time_of(step);
        self.from < at + 2 * plot.step_seconds && self.ends_after(at - plot.step_seconds)
    }
}

/// An event, at a Unix time.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct EventMark {
    pub label: String,
    pub severity: Severity,
    pub at: i64,
}

impl EventMark {
    /// Whether a pointer at this step of `plot` is on the mark.
    pub fn touches(&self, plot: &Plot, step: usize) -> bool {
        let reach = plot.step_seconds * (1 + plot.steps as i64 / 100);
        (self.at - plot.time_of(step)).abs() <= reach
    }
}

/// `marks` are newest first.
pub fn marks(plot: &Plot, marks: &[EventMark]) -> AnyView {
    let marks = marks.iter().rev().map(|mark| {
        let class = format!("happened {}", Tone::from(mark.severity).class());
        let x = percent(plot.across(mark.at).clamp(0.0, 1.0));
        // Trouble has a shape of its own, as it must not speak by colour alone.
        let shape = match mark.severity {
            Severity::Info => "M0-4 4 0 0 4-4 0z",
            _ => "M0-6 5.5 4h-11z",
        };
        view! { <svg class=class x=x y="100%"><path d=shape /></svg> }
    });
    marks.collect_view().into_any()
}

/// A span as it is drawn, from 0 at the chart's left to 1 at its right.
#[derive(Debug, PartialEq)]
struct SpanBand {
    left: f64,
    right: f64,
    /// With whether it ends at `left`, in place of starting there.
    label: Option<(String, bool)>,
}

/// `spans` are in order of time. Where labels would collide, the newest wins.
fn bands(plot: &Plot, spans: &[OperationSpan]) -> Vec<SpanBand> {
    let across = |at: i64| plot.across(at).clamp(0.0, 1.0);
    let mut free_until = 1.0;
    let band = |span: &OperationSpan| {
        let (left, right) = (across(span.from), span.to.map_or(1.0, across));
        let flipped = left > 0.5;
        let start = if flipped { left - LABEL_WIDTH } else { left };
        let label = (start + LABEL_WIDTH <= free_until + f64::EPSILON).then(|| {
            free_until = start;
            let mut text: String = span.label.chars().take(LABEL_CHARS).collect();
            text.extend((text.len() < span.label.len()).then_some('…'));
            (text, flipped)
        });
        SpanBand { left, right, label }
    };
    spans.iter().rev().map(band).collect()
}

pub fn view(plot: &Plot, spans: &[OperationSpan]) -> AnyView {
    let bands = bands(plot, spans).into_iter().map(|SpanBand { left, right, label }| {
        let label = label.map(|(text, flipped)| {
            view! { <text x=percent(left) dy="-5" class:flipped=flipped>{text}</text> }
        });
        view! {
            <g class="span">
                <rect x=percent(left) width=percent(right - left) height="100%" />
                <line x1=percent(left) x2=percent(left) y2="100%" />
                {label}
            </g>
        }
    });
    bands.collect_view().into_any()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_stay_on_the_chart_and_their_labels_apart() {
        let plot = Plot { from: 1000, step_seconds: 1, steps: 101, ..Plot::default() };
        let span = |label: &str, from, to| OperationSpan { label: label.to_owned(), from, to };
        let spans = [
            span("Give every node of this cluster a weight", 900, Some(1010)),
            span("Crowded out", 1070, Some(1075)),
            span("Add größe", 1080, None),
        ];
        let band = |left, right, label: Option<(&str, bool)>| SpanBand {
            left,
            right,
            label: label.map(|(text, flipped)| (text.to_owned(), flipped)),
        };
        let expected = [
            band(0.8, 1.0, Some(("Add größe", true))),
            band(0.7, 0.75, None),
            band(0.0, 0.1, Some(("Give every node of thi…", false))),
        ];
        assert_eq!(bands(&plot, &spans), expected);
    }
}
