//! Looking at the servers whose keys a bucket is to adopt.

mod fit;
mod list;
mod preview;
mod servers;

pub(crate) use self::{preview::AdoptionPreviewService, servers::check_overlap};
