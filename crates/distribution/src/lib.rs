//! Hands snapshots, usage reports and the change feed to gateways, and tracks their
//! acknowledgements, and the reports of agents. It all lives in memory, so a release never waits for Postgres.

mod agents;
mod bucket_view;
mod clones;
mod contact;
mod feed;
mod hub;
mod recheck;
pub mod rollout;

pub use agents::{AgentBoard, AgentCall, AgentContact};
pub use contact::GatewayContact;
pub use feed::ChangeFeed;
pub use hub::Hub;
pub use recheck::RecheckTimer;
