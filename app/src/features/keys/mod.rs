//! Keys, for the pages of buckets, nodes and clusters: the key browser and the top keys.

mod actions;
mod data;
mod item;
mod job;
mod search;
pub mod top;
pub mod unmanaged;
mod value;

pub use data::{KeysData, TopKeysData};
pub use search::{browser, href};
