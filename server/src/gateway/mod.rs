//! The two ways to run a gateway: inside the console, and alone.

pub mod embedded;
mod identity;
mod remote;
pub mod standalone;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use memdeck_gateway::TlsFiles;
use memdeck_model::link::GatewayIdentity;

pub use self::remote::RemoteConsole;
use crate::lifecycle::{VERSION, host_name};

/// The gateway fills in its address once it has bound one.
fn identity(id: &str, name: Option<&str>) -> GatewayIdentity {
    let host = host_name();
    GatewayIdentity {
        id: id.to_owned(),
        name: name.or((!host.is_empty()).then_some(&host)).unwrap_or(id).to_owned(),
        version: VERSION.to_owned(),
        ..GatewayIdentity::default()
    }
}

fn tls(
    certificate: &Option<PathBuf>,
    key: &Option<PathBuf>,
    required: bool,
) -> Result<Option<TlsFiles>> {
    let files = certificate.clone().zip(key.clone());
    ensure!(files.is_some() || !required, "TLS cannot be required without a certificate and a key");
    Ok(files.map(|(certificate, key)| TlsFiles { certificate, key, required }))
}
