//! Lists that come a page at a time.

use serde::{Deserialize, Serialize};

use crate::problem::Problem;

/// The most items on one page, and the number given when none is asked for.
pub const MAX_PAGE_SIZE: u32 = 1000;

/// One page of a list.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Page<T> {
    pub items: Vec<T>,
    /// The `cursor` of the next page, or null on the last.
    pub next: Option<String>,
}

/// Which page of a list is wanted.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[cfg_attr(feature = "openapi", derive(utoipa::IntoParams), into_params(parameter_in = Query))]
pub struct PageRequest {
    /// The `next` of the page before.
    pub cursor: Option<String>,
    /// Items on the page, from 1 to 1000. Any other number counts as the nearest of those.
    #[cfg_attr(feature = "openapi", param(format = Int64, maximum = 4294967295.0))]
    pub limit: Option<u32>,
}

impl PageRequest {
    pub fn size(&self) -> usize {
        self.limit.unwrap_or(MAX_PAGE_SIZE).clamp(1, MAX_PAGE_SIZE) as usize
    }

    /// For a list that is newest first: the id that the wanted items are below.
    pub fn below_id(&self) -> Result<i64, Problem> {
        (self.cursor.as_deref().map_or(Ok(i64::MAX), str::parse))
            .map_err(|_| Problem::invalid("cursor", "Use the `next` of the page before."))
    }

    /// Cuts the wanted page from a whole list. `key` is unique, and orders the pages.
    pub fn cut<T>(&self, mut items: Vec<T>, key: impl Fn(&T) -> String) -> Page<T> {
        if let Some(cursor) = &self.cursor {
            items.retain(|item| key(item) > *cursor);
        }
        items.sort_by_cached_key(&key);
        self.close(items, key)
    }

    /// Makes a page of `items`, which start at the cursor and may run past the page's end.
    pub fn close<T>(&self, mut items: Vec<T>, key: impl Fn(&T) -> String) -> Page<T> {
        let more = items.len() > self.size();
        items.truncate(self.size());
        let next = items.last().filter(|_| more).map(key);
        Page { items, next }
    }
}
