//! Charts of measured traffic, drawn as SVG by server and browser alike.

mod chart;
mod data;
mod explanation;
mod explorer;
#[cfg(feature = "ssr")]
mod export;
mod history;
#[cfg(feature = "ssr")]
mod host_load;
#[cfg(feature = "ssr")]
mod load;
mod metric;
mod period;
mod plot;
mod spans;

pub use chart::{grid_line, sparkline};
pub use data::ChartData;
pub use explorer::{explorer, hit_ratio, metric_tile, traffic};
#[cfg(feature = "ssr")]
pub use export::export_charts;
pub use history::ChartHistory;
#[cfg(feature = "ssr")]
pub use load::{ChartLines, removed_nodes, window};
pub use metric::Metric;
pub use period::{back_to_now, range_picker};
pub use plot::{Color, Plot, percent};
