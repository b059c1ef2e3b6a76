//! The configuration as a file: `memdeck export` and `memdeck apply`.

mod apply;
mod check;
mod export;
mod file;
mod nodes;
mod plan;
mod rules;
mod state;

pub use self::apply::Apply;
pub(crate) use self::{apply::apply, export::export};
