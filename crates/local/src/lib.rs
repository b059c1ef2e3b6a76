//! Postgres and memcached as child processes on this machine, for `memdeck serve`, the demo,
//! the tests and the benchmarks, and a load to put on them. Every call blocks.
//! The server and the agent also share its helpers for files, sockets and signals.

mod authority;
mod files;
mod host;
mod memcached;
mod old_memcached;
mod ports;
mod postgres;
mod process;
mod sockets;
mod workload;

pub use authority::Authority;
pub use files::{lock_folder, private_file};
pub use host::{SandboxHost, SandboxProcess};
pub use memcached::{Memcached, MemcachedBuilder};
pub use nix::sys::signal::Signal;
pub use old_memcached::OldMemcached;
pub use ports::{Port, free_port};
pub use postgres::{PrivatePostgres, RunningPostgres};
pub use process::{Process, find_program, send_signal};
pub use sockets::{source_address, try_bind};
pub use workload::{ZipfClient, ZipfWorkload, zipf_rank};
