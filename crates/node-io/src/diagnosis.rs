//! Finds out why a server gave a probe no usable answer, by asking it in other protocols.

use std::time::Duration;

use memdeck_dial::DialError;
use memdeck_model::routing::{NodeEndpoint, NodeTls};
use memdeck_protocol::binary::status;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::admin::{NodeError, within};

/// With the probe's own wait, this stays under 3 s.
const WAIT: Duration = Duration::from_millis(450);
const HEADER_BYTES: usize = 24;
const REQUEST_MAGIC: u8 = 0x80;
const REPLY_MAGIC: u8 = 0x81;
const LIST_MECHANISMS: u8 = 0x20;
/// It is also a line feed, so a server that speaks only text answers at once.
const NOOP: u8 = 0x0a;

/// The true cause of `symptom`, or that itself if nothing more is found.
pub async fn diagnose(endpoint: &NodeEndpoint, symptom: NodeError) -> NodeError {
    let endpoint = &NodeEndpoint { login: None, ..endpoint.clone() };
    match symptom {
        // A memcached that takes a text login speaks no binary. A gateway's shared port does both.
        NodeError::NeedsLogin | NodeError::Dial(DialError::LoginRefused) => {
            match within(WAIT, offers_sasl(endpoint)).await {
                Ok(true) => NodeError::Gateway,
                _ => symptom,
            }
        }
        NodeError::Silent
        | NodeError::Closed
        | NodeError::Dial(DialError::TimedOut | DialError::Io(_)) => {
            let needs_tls = async { endpoint.tls.is_none() && speaks_tls(endpoint).await };
            match tokio::join!(within(WAIT, offers_sasl(endpoint)), needs_tls) {
                (Ok(true), _) => NodeError::Sasl,
                (Ok(false), _) => NodeError::BinaryOnly,
                (_, true) => NodeError::NeedsTls,
                (Err(gone @ NodeError::Dial(DialError::Refused)), _) => gone,
                _ => symptom,
            }
        }
        _ => symptom,
    }
}

/// An error if the server does not speak the binary protocol.
async fn offers_sasl(endpoint: &NodeEndpoint) -> Result<bool, NodeError> {
    let mut stream = memdeck_dial::connect(endpoint, WAIT).await?;
    let requests = [LIST_MECHANISMS, NOOP].map(|opcode| {
        let mut header = [0; HEADER_BYTES];
        (header[0], header[1]) = (REQUEST_MAGIC, opcode);
        header
    });
    stream.write_all(requests.as_flattened()).await?;
    stream.flush().await?;
    let mut reply = [0; 8];
    stream.read_exact(&mut reply[..2]).await?;
    if reply[..2] != [REPLY_MAGIC, LIST_MECHANISMS] {
        return Err(NodeError::Foreign);
    }
    stream.read_exact(&mut reply[2..]).await?;
    Ok(u16::from_be_bytes([reply[6], reply[7]]) != status::UNKNOWN_COMMAND)
}

/// Whether it shows a certificate, trusted or not.
async fn speaks_tls(endpoint: &NodeEndpoint) -> bool {
    let endpoint = NodeEndpoint { tls: Some(NodeTls { ca: None }), ..endpoint.clone() };
    matches!(memdeck_dial::connect(&endpoint, WAIT).await, Ok(_) | Err(DialError::Certificate(_)))
}
