//! Line icons on a grid of 20, and the brand.

use crate::prelude::*;

/// An SVG path.
#[derive(Clone, Copy)]
pub struct Icon(&'static str);

impl Icon {
    pub const OVERVIEW: Self = Self("M3 3h6v8H3zM12 3h5v4h-5zM12 10h5v7h-5zM3 14h6v3H3z");
    pub const CHART: Self = Self("M3 3v14h14M6.5 12.5l3-4 3 2.5 4-6");
    pub const NODE: Self = Self("M3 3.5h14v5H3zM3 11.5h14v5H3zM6 6h.1M6 14h.1");
    pub const HOST: Self = Self("M5 2.5h10v15H5zM8 6h4M8 9h4M10 14h.1");
    pub const BUCKET: Self =
        Self("M3.5 5.5c0-3.3 13-3.3 13 0s-13 3.3-13 0l1.7 9.8c.4 2.4 9.2 2.4 9.6 0l1.7-9.8");
    pub const CLUSTER: Self =
        Self("M7.5 2.5h5v5h-5zM2.5 12.5h5v5h-5zM12.5 12.5h5v5h-5zM10 7.5V10M5 12.5V10h10v2.5");
    pub const MOVE: Self =
        Self("M3.5 6.5h12M12.5 3l3.5 3.5-3.5 3.5M16.5 13.5h-12M7.5 10L4 13.5 7.5 17");
    pub const EVENTS: Self = Self("M3.5 5h.1M3.5 10h.1M3.5 15h.1M7 5h10M7 10h10M7 15h6");
    pub const TENANT: Self = Self(
        "M8 3.5a3 3 0 1 0 0 6 3 3 0 0 0 0-6M2.5 16.5c.5-5.3 10.5-5.3 11 0M13.5 4c2.3.9 2.3 4.1 0 5M15.5 12.8c1.2.7 1.8 2 2 3.7",
    );
    pub const GATEWAY: Self =
        Self("M2.5 10h15M8 10c3 0 2.5-5.5 6-5.5h3.5M8 10c3 0 2.5 5.5 6 5.5h3.5");
    pub const SYSTEM: Self = Self("M2.5 4h15v9.5h-15zM7 16.5h6M10 13.5v3");
    pub const KEY: Self = Self(
        "M6.5 10a3.5 3.5 0 1 0 0 7 3.5 3.5 0 0 0 0-7M9 11l7.5-7.5M14 6l2.5 2.5M11.5 8.5l1.5 1.5",
    );
    pub const APPLICATION: Self =
        Self("M10 2.5l7.5 4L10 10.5l-7.5-4zM2.5 10l7.5 4 7.5-4M2.5 13.5l7.5 4 7.5-4");
    pub const USER: Self =
        Self("M10 3a3.3 3.3 0 1 0 0 6.6A3.3 3.3 0 0 0 10 3M3.5 17c.6-6 12.4-6 13 0");
    pub const GAUGE: Self = Self("M4.3 15.5a7.5 7.5 0 1 1 11.4 0zM10 11.5l3.2-4");
    pub const BELL: Self = Self("M3.5 14.5h13L15 12V8A5 5 0 0 0 5 8v4zM8.3 17.2h3.4");
    pub const SEARCH: Self = Self("M9 3.5a5.5 5.5 0 1 0 0 11 5.5 5.5 0 0 0 0-11M13 13l4 4");
    pub const MENU: Self = Self("M3.5 5h13M3.5 10h13M3.5 15h13");
    pub const PLUS: Self = Self("M10 4.5v11M4.5 10h11");
    pub const CHECK: Self = Self("M4.5 10.5l3.5 3.5 7.5-8");
    pub const GOOD: Self =
        Self("M10 2.5a7.5 7.5 0 1 0 0 15 7.5 7.5 0 0 0 0-15M6.8 10.3l2.2 2.2 4.2-4.7");
    pub const INFO: Self = Self("M10 2.5a7.5 7.5 0 1 0 0 15 7.5 7.5 0 0 0 0-15M10 9.5v4M10 6.6v.1");
    pub const WARNING: Self = Self("M10 3l8 13.5H2zM10 8.5v3.2M10 14v.1");
    pub const ERROR: Self =
        Self("M7 2.5h6L17.5 7v6L13 17.5H7L2.5 13V7zM7.7 7.7l4.6 4.6M12.3 7.7l-4.6 4.6");
    pub const CLOSE: Self = Self("M5 5l10 10M15 5L5 15");
    pub const COPY: Self = Self("M7 7h10v10H7zM4.5 13H3V3h10v1.5");
    pub const THEME: Self =
        Self("M10 3a7 7 0 1 0 0 14 7 7 0 0 0 0-14v14M10 6.5h3M10 10h4.5M10 13.5h3");
    pub const LEAVE: Self = Self("M8 3.5H3.5v13H8M8 10h9M13.5 6.5L17 10l-3.5 3.5");

    pub fn view(self) -> AnyView {
        any_view! { <svg class="icon" viewBox="0 0 20 20" aria-hidden="true"><path d=self.0 /></svg> }
    }
}

pub fn brand() -> AnyView {
    any_view! { <span class="brand"><img src=url("/favicon.svg") alt="" width="26" height="26" />"Memdeck"</span> }
}
