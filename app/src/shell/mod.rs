//! What surrounds every page: the router, the live feed, the navigation and the HTML document.

#[cfg(feature = "ssr")]
pub mod document;
mod feed;
mod layout;
#[cfg(feature = "ssr")]
pub mod login_pages;
mod page_state;
mod root;
pub mod router;
mod search;
