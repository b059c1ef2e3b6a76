//! Charts of measured traffic, drawn as SVG by server and browser alike.

mod chart;
mod explorer;
mod history;
mod metric;
mod plot;
mod spans;

pub use chart::sparkline;
pub use explorer::{explorer, metric_tile, range_picker, traffic};
pub use history::History;
pub use metric::Metric;
pub use plot::{Color, Plot};
pub use spans::Span;
