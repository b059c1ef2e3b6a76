//! The two ways to run a gateway: inside the control server, and alone.

mod identity;
mod remote;
pub mod standalone;
mod supervision;

use std::path::PathBuf;

use anyhow::{Result, ensure};
use memdeck_gateway::{GatewayConfig, TlsFiles};
use memdeck_model::link::GatewayIdentity;

pub use self::remote::RemoteControl;
use crate::{
    cli::ServeArguments,
    lifecycle::{VERSION, host_name},
};

/// For the gateway inside `memdeck serve`. Its id is still to be filled in.
pub fn built_in_config(arguments: &ServeArguments) -> Result<GatewayConfig> {
    let mut config = GatewayConfig::new(arguments.gateway_listen, identity("embedded", None));
    config.io = arguments.gateway_io;
    config.engine.threads = arguments.gateway_threads.get();
    config.engine.zone = arguments.gateway_zone.as_ref().map(|zone| zone.as_str().to_owned());
    config.engine.limits = arguments.limits.limits();
    let ServeArguments { gateway_tls_cert, gateway_tls_key, .. } = arguments;
    config.tls = tls(gateway_tls_cert, gateway_tls_key, arguments.gateway_tls_required)?;
    Ok(config)
}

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
