//! Live data: the frames that the server loads for a place, and how pages read them.

pub(crate) mod feed;
#[cfg(feature = "ssr")]
pub(crate) mod find;
mod frame;
#[cfg(feature = "ssr")]
mod load;
pub(crate) mod stage;

pub use frame::{Data, Fleet, Frame, Opening, Shell, Site};
use leptos::prelude::*;
#[cfg(feature = "ssr")]
pub use load::{event_filter, export_charts, load};

/// A page's data, which the feed replaces each second.
#[derive(Clone, Copy)]
pub(crate) struct Live(RwSignal<Data>);

impl Live {
    /// A part of the data. What reads it is only redrawn when that part changes.
    pub fn part<T>(self, pick: impl Fn(&Data) -> T + Send + Sync + 'static) -> Memo<T>
    where
        T: PartialEq + Send + Sync + 'static,
    {
        Memo::new(move |_| self.0.with(&pick))
    }

    /// The thing that a page is about, if the data has it.
    pub fn subject<T>(self, pick: fn(&Data) -> &Option<T>) -> Option<Memo<T>>
    where
        T: Clone + PartialEq + Send + Sync + 'static,
    {
        let first = self.peek(|data| pick(data).clone())?;
        Some(self.part(move |data| pick(data).as_ref().unwrap_or(&first).clone()))
    }

    pub fn with<T>(self, read: impl FnOnce(&Data) -> T) -> T {
        self.0.with(read)
    }

    /// Reads the data as it is now, without following it.
    pub fn peek<T>(self, read: impl FnOnce(&Data) -> T) -> T {
        self.0.with_untracked(read)
    }

    /// The chosen cluster's name. Choosing another builds the page anew.
    pub fn cluster(self) -> String {
        self.peek(|data| data.cluster_name().to_owned())
    }
}
