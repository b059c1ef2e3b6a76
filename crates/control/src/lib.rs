//! What a user may ask of Memdeck, with one service for each subject.
//!
//! Pages and REST handlers call the same services. Each method takes the acting user, authorizes,
//! validates, and writes its change and its event in one transaction.

mod access;
mod adoption;
mod alerts;
mod analytics;
mod applications;
mod buckets;
mod capacity;
mod clusters;
mod direct_sampling;
mod dry_run;
mod events;
mod gateways;
mod hosts;
mod imports;
mod input;
mod insight;
mod keys;
mod misses;
mod nodes;
mod operations;
mod ports;
mod previews;
mod restarts;
mod routing_clients;
mod sharing;
mod system;
mod tenants;
mod watch_log;
mod wiring;

pub use memdeck_node_io::dump::watchdog::{DUMP_WATCHDOG_ARGUMENT, run_dump_watchdog};
pub use memdeck_reconciler::forecast::presence::Freshness;
pub use memdeck_store::{
    DatabaseOptions, OpenError, Result, backup,
    credentials::{LostCredentials, reset_key},
    disk::{DataDisk, postgres_disk_is_full},
    history::tiers::Retention,
    lease::{Leader, Lease, Membership, ServerIdentity},
    ranking::{Ranking, SortKey},
    term::Term,
    users::reset_password,
};
pub use memdeck_telemetry::{history::export::series_as_csv, monitor::Monitor};

pub use self::{
    access::{
        actor::Actor,
        logins::LOGIN_LIFETIME,
        sign_on::{RoleGrant, SsoIdentity},
    },
    dry_run::DryRunSession,
    wiring::{Control, ControlSettings},
};
