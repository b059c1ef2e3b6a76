//! Hands snapshots, usage reports and the change feed to gateways, and tracks their
//! acknowledgements. It all lives in memory, so a release never waits for Postgres.

mod clones;
mod contact;
mod feed;
mod hub;
pub mod rollout;

pub use contact::GatewayContact;
pub use feed::ChangeFeed;
pub use hub::Hub;
