//! Live data: what the server loads for a page, and how the page reads it.

mod content;
#[cfg(feature = "ssr")]
mod loader;
mod update;

pub use content::PageContent;
pub(crate) use content::{AnyPageData, Live, Loaded, PageData};
#[cfg(feature = "ssr")]
pub use loader::Caller;
#[cfg(feature = "ssr")]
pub(crate) use loader::Loader;
pub use update::{DemoInfo, InitialState, Installation, NavigationData, PageUpdate};
