//! The names that most tests use.

pub use chrono::{TimeDelta, Utc};
pub use memdeck_local::{Authority, Memcached, PrivatePostgres, Signal, free_port, send_signal};
pub use memdeck_model::people::Role;
pub use serde_json::{Value, json};
pub use tempfile::{TempDir, tempdir};

pub use crate::harness::{
    ADMIN_PASSWORD, ADMIN_TOKEN, Api, BINARY, Background, Bucket, CLUSTER, Client, FINDINGS,
    Memdeck, NODES, OPERATIONS, PATIENCE, PREVIEWS, REBALANCES, RESILIENCE, Reply, Run, Shell,
    Unwrapped, assert_fields, assert_row, browser::Browser, eventually, execute, first_position,
    node_of, node_with, operation_path, stat_of, sum, time, total, until, web_client,
};
