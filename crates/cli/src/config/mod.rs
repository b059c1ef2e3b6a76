//! The configuration as a file: `memdeck export` and `memdeck apply`.

mod apply;
mod check;
mod export;
mod file;
mod nodes;
mod plan;
mod spelling;
mod state;
mod truncation;

pub use self::apply::ApplyArguments;
pub(crate) use self::{apply::apply, export::export};
