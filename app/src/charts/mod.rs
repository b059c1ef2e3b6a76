//! Charts of measured traffic, drawn as SVG by server and browser alike.

mod chart;
mod explorer;
mod history;
mod metric;
mod plot;

pub use chart::{chart, sparkline};
pub use explorer::{explorer, metric_tile, range_picker};
pub use history::History;
pub use metric::Metric;
pub use plot::{Color, Plot};
