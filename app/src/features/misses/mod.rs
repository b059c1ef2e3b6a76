//! Why a bucket's gets miss, and the families of its keys.

mod actions;
mod data;
pub mod families;
mod page;

pub use data::MissesData;
pub use page::view;
