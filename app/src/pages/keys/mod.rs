//! The key browser, for a bucket's keys and for a node's guests.

mod item;
mod job;
pub mod outside;
mod search;
mod value;

use leptos::prelude::*;
use memdeck_model::{keys::KeySpace, people::Permission};

use crate::{
    live::Live,
    place::{Page, Place},
};

/// Where `key` is looked up, on the page of its bucket or node.
pub fn href(page: Page, key: &str) -> String {
    Place::from(page).with("view", "keys").with("key", key).href()
}

/// What reading a value, or changing anything, needs.
fn needs(space: &KeySpace) -> Permission {
    match space {
        KeySpace::Bucket(_) => Permission::ManageBuckets,
        KeySpace::Guests(_) | KeySpace::Outside(_) => Permission::Manage,
    }
}

pub fn browser(live: Live, space: KeySpace) -> AnyView {
    let space = StoredValue::new(space);
    view! { <div class="columns even top">{item::item(live, space)} {search::search(live, space)}</div> }
        .into_any()
}
