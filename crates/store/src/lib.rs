//! Memdeck's tables in Postgres: checked SQL and transactions, a module for each subject.
//!
//! It knows nothing of who may do what. A function takes a connection, so that its caller decides
//! which statements share a transaction.

pub mod adoptions;
pub mod alert_channels;
pub mod alert_explanations;
pub mod alert_outbox;
pub mod alert_rules;
pub mod alert_silences;
pub mod alerts;
pub mod applications;
pub mod backup;
pub mod bucket_moves;
pub mod buckets;
pub mod catalog;
pub mod clusters;
pub mod consoles;
pub mod credentials;
pub mod database;
pub mod diagnostics;
pub mod direct_sampling;
pub mod disk;
mod dry_run;
pub mod errors;
pub mod event_search;
pub mod events;
pub mod expiry;
pub mod families;
pub mod findings;
pub mod gateways;
pub mod headroom;
pub mod history;
pub mod host_history;
pub mod hosts;
pub mod insight_snapshots;
pub mod lease;
pub mod loans;
pub mod logins;
pub mod losses;
pub mod monitoring;
pub mod namespaces;
pub mod nodes;
pub mod operations;
pub mod pool;
mod pooler;
mod query;
pub mod ranking;
pub mod restarts;
pub mod secrets;
pub mod slot_maps;
pub mod snapshot;
pub mod tenants;
pub mod term;
pub mod tokens;
pub mod topology;
mod transaction;
pub mod usage;
pub mod users;
pub mod vault;

pub use sqlx::{PgConnection as Db, postgres::PgConnectOptions as DatabaseOptions};

use self::query::{placements, sql, total_usage};
pub use self::{
    errors::{OpenError, Result, internal},
    events::{Author, Edits, NewEvent},
    pool::{Store, Stores, Transaction},
    transaction::ConfigTransaction,
    users::Principal,
};
