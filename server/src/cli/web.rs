//! The flags that say how browsers, proxies and other control servers reach `memdeck serve`.

use std::{
    net::{IpAddr, SocketAddr},
    path::PathBuf,
};

use axum::http::uri::Authority;
use clap::Args;
use ipnet::IpNet;

use crate::http::{Edge, PublicUrl};

#[derive(Args)]
#[command(next_help_heading = "HTTPS, proxies and other control servers")]
pub struct WebArguments {
    /// Where people reach the console, with any path prefix, such as https://example.com/memdeck.
    /// Links, cookies, the setup link and single sign-on's return address follow it
    #[arg(long, env = "MEMDECK_PUBLIC_URL", value_name = "URL")]
    pub public_url: Option<PublicUrl>,

    /// The addresses or networks whose X-Forwarded-For, -Host, -Proto and X-Request-Id are believed,
    /// with commas between. Without it, the audit log and the limit on failed logins see every
    /// caller as the proxy
    #[arg(long, env = "MEMDECK_TRUSTED_PROXIES", value_name = "LIST")]
    #[arg(value_delimiter = ',', value_parser = network)]
    trusted_proxies: Vec<IpNet>,

    /// A PEM certificate chain with which to serve HTTPS. Read again when it changes
    #[arg(long, env = "MEMDECK_HTTPS_CERT", value_name = "FILE", requires = "https_key")]
    https_cert: Option<PathBuf>,

    /// That certificate's private key, in PEM
    #[arg(long, env = "MEMDECK_HTTPS_KEY", value_name = "FILE", requires = "https_cert")]
    https_key: Option<PathBuf>,

    /// Where other control servers reach this one's --listen port [default: found by itself]
    #[arg(long, env = "MEMDECK_ADVERTISE", value_name = "HOST:PORT", value_parser = host_and_port)]
    pub advertise: Option<String>,
}

impl WebArguments {
    pub fn https_files(&self) -> Option<(PathBuf, PathBuf)> {
        self.https_cert.clone().zip(self.https_key.clone())
    }

    pub fn edge(&self) -> Edge {
        Edge {
            public_url: self.public_url.clone(),
            proxies: self.trusted_proxies.clone(),
            https_only: self.https_cert.is_some(),
        }
    }

    /// The URL of a control server that listens at `address`, without a slash at the end.
    pub fn url(&self, address: SocketAddr) -> String {
        match &self.public_url {
            Some(url) => url.as_str().to_owned(),
            None if self.https_cert.is_some() => format!("https://{address}"),
            None => format!("http://{address}"),
        }
    }
}

fn network(text: &str) -> Result<IpNet, &'static str> {
    let text = text.trim();
    (text.parse::<IpNet>().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)))
        .ok_or("write addresses or networks, such as 127.0.0.1,10.0.0.0/8")
}

fn host_and_port(text: &str) -> Result<String, &'static str> {
    let address = text.parse::<Authority>().ok().filter(|_| !text.contains('@'));
    (address.filter(|address| address.port_u16() > Some(0) && !address.host().is_empty()))
        .map(|address| address.to_string())
        .ok_or("write a host and a port, such as console-1.example.com:8080")
}
