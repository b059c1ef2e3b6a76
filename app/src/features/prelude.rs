//! What nearly every file of a feature uses. All of it is from below the features.

#[cfg(feature = "ssr")]
pub(crate) use crate::live::Loader;
pub(crate) use crate::{
    charts::{self, ChartData, ChartHistory, Color, Metric},
    live::{Live, Loaded, PageData},
    page::PageSpec,
    prelude::*,
    widgets::*,
};
