//! Looks at an address before it becomes a node.

use std::time::Duration;

use futures::future::join_all;
use memdeck_dial::DialError;
use memdeck_model::{
    nodes::NewNode,
    problem::{Problem, parse_field},
    routing::{NodeEndpoint, NodeLogin, NodeTls},
};
use memdeck_protocol::dialect::release;
use tokio::time::Instant;

use crate::{
    admin::{AdminConnection, NodeError, within},
    stats::StatsReading,
};

/// A probe answers within 3 s, whatever is at the address.
pub const PROBE_WAIT: Duration = Duration::from_millis(2500);
const OLDEST_VERSION: (u32, u32) = (1, 6);
const MAX_CA_BYTES: usize = 64 * 1024;
const MAX_LOGIN_BYTES: usize = 250;

/// Connects and reads `stats`, within [`PROBE_WAIT`].
pub async fn first_reading(
    endpoint: &NodeEndpoint,
) -> Result<(AdminConnection, StatsReading), NodeError> {
    let deadline = Instant::now() + PROBE_WAIT;
    let mut admin = AdminConnection::connect(endpoint, PROBE_WAIT).await?;
    let reading = within(deadline - Instant::now(), admin.stats()).await?;
    Ok((admin, reading))
}

/// Which of `suspects` is the server behind `admin`. Containers started together share a process
/// id and a start time, so a likeness proves nothing. A marker written through the one address,
/// and seen through the other, does.
pub async fn find_twin(
    admin: &mut AdminConnection,
    suspects: &[NodeEndpoint],
) -> Result<Option<usize>, NodeError> {
    if suspects.is_empty() {
        return Ok(None);
    }
    let marker = format!("memdeck-probe-{:032x}", rand::random::<u128>());
    within(PROBE_WAIT, admin.ask(&format!("set {marker} 0 10 0\r\n\r\n"))).await?;
    let question = format!("me {marker}\r\n");
    let mut looks = Vec::new();
    for suspect in suspects {
        looks.push(within(PROBE_WAIT, async {
            let mut other = AdminConnection::connect(suspect, PROBE_WAIT).await?;
            match other.ask(&question).await? {
                // It is too old for meta commands.
                b"ERROR" => {
                    Ok(other.ask(&format!("get {marker}\r\n")).await?.starts_with(b"VALUE "))
                }
                answer => Ok(answer.starts_with(b"ME ")),
            }
        }));
    }
    let twin = join_all(looks).await.into_iter().position(|seen| matches!(seen, Ok(true)));
    within(PROBE_WAIT, admin.ask(&format!("delete {marker}\r\n"))).await?;
    Ok(twin)
}

/// Puts `error` down to the input field that can mend it.
pub fn refusal(error: NodeError) -> Problem {
    let field = match error {
        NodeError::NeedsLogin | NodeError::Dial(DialError::LoginUnwanted) => "username",
        NodeError::Dial(DialError::LoginRefused) => "password",
        _ => "address",
    };
    Problem::invalid(field, error.to_string())
}

pub fn parse_endpoint(new: &NewNode) -> Result<NodeEndpoint, Problem> {
    let address = parse_field("address", &new.address)?;
    let ca = new.tls_ca.clone().filter(|pem| !pem.trim().is_empty());
    if let Some(pem) = &ca {
        if new.tls != Some(true) {
            return Err(Problem::invalid("tls_ca", "Turn TLS on, or leave the certificate out."));
        }
        check_authorities(pem)?;
    }
    let tls = (new.tls == Some(true)).then_some(NodeTls { ca });

    let username = new.username.as_deref().unwrap_or_default().trim();
    let password = new.password.clone().unwrap_or_default();
    if username.is_empty() && password.expose().is_empty() {
        return Ok(NodeEndpoint { address, tls, login: None });
    }
    for (field, text) in [("username", username), ("password", password.expose())] {
        if !(1..=MAX_LOGIN_BYTES).contains(&text.len())
            || text.contains(|c: char| c == ' ' || c.is_control())
        {
            let message = format!(
                "A login needs both parts, each of up to {MAX_LOGIN_BYTES} bytes without spaces."
            );
            return Err(Problem::invalid(field, message));
        }
    }
    let login = Some(NodeLogin { username: username.to_owned(), password });
    Ok(NodeEndpoint { address, tls, login })
}

/// Checks the input field `tls_ca`.
pub fn check_authorities(pem: &str) -> Result<(), Problem> {
    if pem.len() > MAX_CA_BYTES {
        return Err(Problem::invalid("tls_ca", "Give at most 64 KB of certificates."));
    }
    memdeck_dial::check_certificates(pem)
        .map_err(|error| Problem::invalid("tls_ca", error.to_string()))
}

pub fn check_version(version: Option<&str>) -> Result<(), Problem> {
    let Some([major, minor, _]) = version.and_then(release) else { return Ok(()) };
    let message = format!("That is memcached {major}.{minor}. Memdeck needs 1.6 or later.");
    if (major, minor) < OLDEST_VERSION { Err(Problem::invalid("address", message)) } else { Ok(()) }
}
