//! The flags of the commands that run a server.

use std::{
    net::{SocketAddr, ToSocketAddrs},
    num::NonZeroUsize,
    path::PathBuf,
    time::Duration,
};

use anyhow::Result;
use clap::{Args, builder::BoolishValueParser, value_parser};
use memdeck_gateway::{GatewayLimits, IoChoice};
use memdeck_model::{
    MB,
    link::CONTACT_LIMIT,
    names::{Label, Name, Secret},
};

use super::{
    agent::OwnAgentArguments, history::HistoryArguments, secrets::database_url,
    sign_on::SignOnArguments, web::WebArguments,
};

const MAX_THREADS: usize = 256;
const MAX_IDLE_SECONDS: u64 = 30 * 24 * 3600;
const MAX_STOP_AFTER_SECONDS: u64 = 30 * 24 * 3600;

pub(super) const SERVE_SECRETS: &str = "\
Secrets come from the environment alone, where other users cannot read them:
  MEMDECK_ADMIN_PASSWORD     Creates the user admin if no admin has a password.
                             Without it, each start prints a one-time link until one has
  MEMDECK_ADMIN_TOKEN        Creates an API token with an admin's rights
  MEMDECK_GATEWAY_TOKEN      Creates an API token with the role gateway
  MEMDECK_SSO_CLIENT_SECRET  The secret that goes with --sso-client-id, if there is one";

pub(super) const GATEWAY_SECRETS: &str = "\
The token comes from the environment alone, where other users cannot read it:
  MEMDECK_TOKEN  A gateway token, from the console's API tokens page";

#[derive(Args)]
pub struct ServeArguments {
    /// Where the pages and the API listen. Port 0 picks a free one
    #[arg(long, env = "MEMDECK_LISTEN", default_value = "127.0.0.1:8080")]
    #[arg(value_name = "ADDRESS", value_parser = address)]
    pub listen: SocketAddr,

    /// The built-in gateway's shared port. Bucket and discovery ports open on the same IP address
    #[arg(long, env = "MEMDECK_GATEWAY_LISTEN", default_value = "127.0.0.1:11212")]
    #[arg(value_name = "ADDRESS", value_parser = address)]
    pub gateway_listen: SocketAddr,

    /// Holds the encryption key and the private Postgres
    /// [default: $XDG_DATA_HOME/memdeck, or ~/.local/share/memdeck]
    #[arg(long, env = "MEMDECK_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// A Postgres server to use in place of the private one. Without it, DATABASE_URL counts
    #[arg(long, env = "MEMDECK_DATABASE_URL", hide_env_values = true, value_name = "URL")]
    database_url: Option<Secret>,

    /// Start nodes, buckets and traffic to look at, apart from any real data
    #[arg(long, env = "MEMDECK_DEMO", value_parser = BoolishValueParser::new())]
    pub demo: bool,

    /// Threads that serve memcached clients
    #[arg(long, env = "MEMDECK_GATEWAY_THREADS", default_value = "1")]
    #[arg(value_name = "N", value_parser = threads)]
    pub gateway_threads: NonZeroUsize,

    /// How memcached clients are served: io_uring, epoll, or auto for io_uring where it works
    #[arg(long, env = "MEMDECK_GATEWAY_IO", default_value = "auto", value_name = "BACKEND")]
    pub gateway_io: IoChoice,

    /// The zone whose nodes the gateway reads from, for buckets with a copy on every node
    #[arg(long, env = "MEMDECK_GATEWAY_ZONE", value_name = "ZONE")]
    pub gateway_zone: Option<Label>,

    /// A PEM certificate chain that lets memcached clients use TLS. Read again when it changes
    #[arg(long, env = "MEMDECK_GATEWAY_TLS_CERT", value_name = "FILE")]
    #[arg(requires = "gateway_tls_key")]
    pub gateway_tls_cert: Option<PathBuf>,

    /// That certificate's private key, in PEM
    #[arg(long, env = "MEMDECK_GATEWAY_TLS_KEY", value_name = "FILE")]
    #[arg(requires = "gateway_tls_cert")]
    pub gateway_tls_key: Option<PathBuf>,

    /// Refuse memcached clients that do not use TLS
    #[arg(long, env = "MEMDECK_GATEWAY_TLS_REQUIRED", value_parser = BoolishValueParser::new())]
    pub gateway_tls_required: bool,

    #[command(flatten)]
    pub web: WebArguments,

    #[command(flatten)]
    pub sign_on: SignOnArguments,

    #[command(flatten)]
    pub history: HistoryArguments,

    #[command(flatten)]
    pub limits: LimitArguments,

    #[command(flatten)]
    pub own_agent: OwnAgentArguments,
}

impl ServeArguments {
    pub fn database_url(&self) -> Result<Option<Secret>> {
        database_url(self.database_url.as_ref())
    }
}

#[derive(Args)]
pub struct GatewayArguments {
    /// The control server's address, such as https://memdeck.example.com, or a load balancer's
    /// before several. Proxy variables and redirects are not followed
    #[arg(long, env = "MEMDECK_CONSOLE", hide_env_values = true, value_name = "URL")]
    pub console: String,

    /// PEM certificates to trust for the control server, in place of the system's
    #[arg(long, env = "MEMDECK_CONSOLE_CA", value_name = "FILE")]
    pub console_ca: Option<PathBuf>,

    /// The shared port. Bucket and discovery ports open on the same IP address. Port 0 picks a free one
    #[arg(long, env = "MEMDECK_LISTEN", default_value = "127.0.0.1:11212")]
    #[arg(value_name = "ADDRESS", value_parser = address)]
    pub listen: SocketAddr,

    /// Serves /healthz, /readyz and /metrics here, over HTTP and with no login. Port 0 picks a free one
    #[arg(long, env = "MEMDECK_ADMIN_LISTEN", value_name = "ADDRESS", value_parser = address)]
    pub admin_listen: Option<SocketAddr>,

    /// After SIGTERM, fail /readyz and serve on for this long, so that load balancers notice
    /// [default: 5 with --admin-listen, else 0]
    #[arg(long, env = "MEMDECK_DRAIN_SECONDS", value_name = "SECONDS")]
    #[arg(value_parser = value_parser!(u64).range(0..=3600))]
    pub drain_seconds: Option<u64>,

    /// Listens on DIR/BUCKET.sock for each bucket. Whoever may open a socket needs no login
    #[arg(long, env = "MEMDECK_SOCKET_DIR", value_name = "DIR")]
    pub socket_dir: Option<PathBuf>,

    /// The sockets' permissions, in octal
    #[arg(long, env = "MEMDECK_SOCKET_MODE", default_value = "660")]
    #[arg(value_name = "MODE", value_parser = file_mode)]
    pub socket_mode: u32,

    /// The only buckets that get a socket, with commas between them [default: all]
    #[arg(long, env = "MEMDECK_SOCKET_BUCKETS", value_name = "NAMES")]
    #[arg(value_delimiter = ',', requires = "socket_dir")]
    pub socket_buckets: Vec<Name>,

    /// Take the ports and the clients of the gateway that runs in the data folder, if one does
    #[arg(long, env = "MEMDECK_TAKE_OVER", value_parser = BoolishValueParser::new())]
    pub take_over: bool,

    /// With --take-over, go on in the background, and end this command once that has worked
    #[arg(long, env = "MEMDECK_BACKGROUND", value_parser = BoolishValueParser::new())]
    #[arg(requires = "take_over")]
    pub background: bool,

    /// After it has been taken over, how long it goes on relaying its TLS connections
    #[arg(long, env = "MEMDECK_TLS_RELAY_SECONDS", default_value = "3600")]
    #[arg(value_name = "SECONDS", value_parser = value_parser!(u64).range(0..=2_592_000))]
    pub tls_relay_seconds: u64,

    /// Holds, in gateway/, its id, its last snapshot and its buckets' usage
    /// [default: $XDG_DATA_HOME/memdeck, or ~/.local/share/memdeck]
    #[arg(long, env = "MEMDECK_DATA_DIR", value_name = "DIR")]
    pub data_dir: Option<PathBuf>,

    /// What the control server calls this gateway [default: the host name]
    #[arg(long, env = "MEMDECK_NAME")]
    pub name: Option<Label>,

    /// The zone whose nodes it reads from, for buckets with a copy on every node
    #[arg(long, env = "MEMDECK_ZONE")]
    pub zone: Option<Label>,

    /// Stop serving after this long out of contact with the control server, until contact
    /// returns. At least 3 [default: never]
    #[arg(long, env = "MEMDECK_STOP_AFTER_SECONDS", value_name = "SECONDS")]
    #[arg(value_parser = value_parser!(u64).range(CONTACT_LIMIT.as_secs()..=MAX_STOP_AFTER_SECONDS))]
    pub stop_after_seconds: Option<u64>,

    /// Threads that serve memcached clients. Each has its own connections to the nodes
    #[arg(long, env = "MEMDECK_THREADS", default_value = "1")]
    #[arg(value_name = "N", value_parser = threads)]
    pub threads: NonZeroUsize,

    /// How memcached clients are served: io_uring, epoll, or auto for io_uring where it works
    #[arg(long, env = "MEMDECK_IO", default_value = "auto", value_name = "BACKEND")]
    pub io: IoChoice,

    /// A PEM certificate chain that lets memcached clients use TLS. Read again when it changes
    #[arg(long, env = "MEMDECK_TLS_CERT", value_name = "FILE", requires = "tls_key")]
    pub tls_cert: Option<PathBuf>,

    /// That certificate's private key, in PEM
    #[arg(long, env = "MEMDECK_TLS_KEY", value_name = "FILE", requires = "tls_cert")]
    pub tls_key: Option<PathBuf>,

    /// Refuse memcached clients that do not use TLS
    #[arg(long, env = "MEMDECK_TLS_REQUIRED", value_parser = BoolishValueParser::new())]
    pub tls_required: bool,

    #[command(flatten)]
    pub limits: LimitArguments,
}

/// The gateway's bounds, the same for both commands.
#[derive(Args)]
#[command(next_help_heading = "Gateway limits")]
pub struct LimitArguments {
    /// Open client connections, on all ports together
    #[arg(long, env = "MEMDECK_MAX_CONNECTIONS", value_name = "N")]
    #[arg(default_value_t = GatewayLimits::default().max_connections as u32)]
    #[arg(value_parser = value_parser!(u32).range(1..))]
    max_connections: u32,

    /// The largest value that is passed on. A node has its own limit, by default 1 MB
    #[arg(long, env = "MEMDECK_MAX_VALUE_MB", value_name = "MB")]
    #[arg(default_value_t = GatewayLimits::default().max_value_bytes as u64 / MB)]
    #[arg(value_parser = value_parser!(u64).range(1..=1024))]
    max_value_mb: u64,

    /// How long a client has for its TLS handshake and its login
    #[arg(long, env = "MEMDECK_LOGIN_TIMEOUT_MS", value_name = "MS")]
    #[arg(default_value_t = GatewayLimits::default().login_timeout.as_millis() as u64)]
    #[arg(value_parser = value_parser!(u64).range(10..=3_600_000))]
    login_timeout_ms: u64,

    /// How long a node may take to connect, or stay silent while it owes a reply
    #[arg(long, env = "MEMDECK_NODE_TIMEOUT_MS", value_name = "MS")]
    #[arg(default_value_t = GatewayLimits::default().node_timeout.as_millis() as u64)]
    #[arg(value_parser = value_parser!(u64).range(10..=60_000))]
    node_timeout_ms: u64,

    /// Memory for all clients' unread replies and half-received requests. At least 8. Keep it well
    /// above --max-value-mb
    #[arg(long, env = "MEMDECK_MAX_BUFFER_MB", value_name = "MB")]
    #[arg(default_value_t = GatewayLimits::default().memory_bytes as u64 / MB)]
    #[arg(value_parser = value_parser!(u64).range(8..=1_048_576))]
    max_buffer_mb: u64,

    /// Close a client that has sent and read nothing for this long, unless it waits for a reply
    /// [default: never]
    #[arg(long, env = "MEMDECK_IDLE_TIMEOUT_SECONDS", value_name = "SECONDS")]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_IDLE_SECONDS))]
    idle_timeout_seconds: Option<u64>,

    /// Read values of this size by a second connection to their node, where they delay no small
    /// ones [default: never]
    #[arg(long, env = "MEMDECK_LARGE_VALUE_KB", value_name = "KB")]
    #[arg(value_parser = value_parser!(u32).range(1..=1_048_576))]
    large_value_kb: Option<u32>,
}

impl LimitArguments {
    pub fn limits(&self) -> GatewayLimits {
        GatewayLimits {
            max_connections: self.max_connections as usize,
            max_value_bytes: (self.max_value_mb * MB) as usize,
            login_timeout: Duration::from_millis(self.login_timeout_ms),
            node_timeout: Duration::from_millis(self.node_timeout_ms),
            memory_bytes: (self.max_buffer_mb * MB) as usize,
            idle_timeout: self.idle_timeout_seconds.map(Duration::from_secs),
            large_value_bytes: self.large_value_kb.map_or(usize::MAX, |kb| (kb as usize) << 10),
        }
    }
}

/// A name with both kinds of address, such as `localhost`, stands for its IPv4 one.
fn address(text: &str) -> Result<SocketAddr, &'static str> {
    (text.to_socket_addrs().ok())
        .and_then(|addresses| addresses.min_by_key(SocketAddr::is_ipv6))
        .ok_or("write an address and a port, such as 127.0.0.1:8080, 0.0.0.0:8080 or [::1]:8080")
}

fn file_mode(text: &str) -> Result<u32, &'static str> {
    let mode = u32::from_str_radix(text, 8).ok().filter(|mode| *mode <= 0o777);
    mode.ok_or("write three octal digits, such as 660")
}

fn threads(text: &str) -> Result<NonZeroUsize, String> {
    (text.parse::<NonZeroUsize>().ok().filter(|threads| threads.get() <= MAX_THREADS))
        .ok_or_else(|| format!("write a number from 1 to {MAX_THREADS}"))
}
