//! The configuration as a file: `memdeck export` and `memdeck apply`.

mod apply;
mod check;
mod export;
mod file;
mod hosts;
mod node_spec;
mod nodes;
mod plan;
mod spelling;
mod state;
#[cfg(test)]
mod tests;
mod truncation;
mod values;

pub use self::apply::ApplyArguments;
pub(crate) use self::{apply::apply, export::export};
