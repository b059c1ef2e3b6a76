//! Charts of measured traffic, drawn as SVG by server and browser alike.

mod chart;
mod explorer;
mod history;
mod metric;
mod period;
mod plot;
mod spans;

pub use chart::{percent, sparkline};
pub use explorer::{explorer, metric_tile, traffic};
pub use history::History;
pub use metric::Metric;
pub use period::range_picker;
pub use plot::{ChartedNode, Color, Plot};
pub use spans::{Mark, Span};
