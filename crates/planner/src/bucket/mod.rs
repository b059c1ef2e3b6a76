//! Operations on one bucket: a move, a copy, and the steps of an adoption.
//!
//! All are made of three changes to the bucket's route: add a mirror, swap the mirror with the side
//! that decides, and drop the mirror. Gateways on either side of one such change write to the place
//! that the others read.

mod losses;
mod state;
mod steps;
#[cfg(test)]
mod tests;

pub use losses::copy_losses;
pub use state::{BucketState, adoption_state, outdates_copying, routing_digest};
pub use steps::{BucketStepInputs, next_bucket_step, why_clusters_are_busy};
