//! A bucket's addresses, and the snippets for them. The page, the API and the CLI all show these.

use memdeck_model::{
    buckets::Bucket,
    connecting::{ConnectionInfo, SECRET_VARIABLE, Snippet},
};
use memdeck_store::Result;

use super::{
    clients::{CLIENTS, ClientLibrary},
    service::BucketService,
};
use crate::Actor;

impl BucketService {
    /// `console_host` is the name or IP address by which the caller has reached the console.
    pub async fn connection(
        &self,
        actor: &Actor,
        name: &str,
        console_host: &str,
    ) -> Result<ConnectionInfo> {
        let bucket: Bucket = self.get(actor, name).await?;
        let gateway = self.gateway_as_seen_from(console_host);
        let ports: &[bool] = if bucket.port.is_some() { &[false, true] } else { &[true] };
        let mut snippets: Vec<Snippet> = Vec::new();
        for client in &CLIENTS {
            snippets.extend(ports.iter().map(|shared| gateway.snippet(client, &bucket, *shared)));
        }
        Ok(ConnectionInfo {
            address: gateway.address(bucket.port.unwrap_or(gateway.shared_port)),
            shared_address: gateway.address(gateway.shared_port),
            snippets,
        })
    }

    /// The snippet of `client`, or else of the first. It is for the bucket's own port, unless there
    /// is none or `shared_port` is wanted.
    pub fn snippet(
        &self,
        bucket: &Bucket,
        console_host: &str,
        client: &str,
        shared_port: bool,
    ) -> Snippet {
        let client = CLIENTS.iter().find(|known| known.key == client).unwrap_or(&CLIENTS[0]);
        self.gateway_as_seen_from(console_host).snippet(client, bucket, shared_port)
    }

    fn gateway_as_seen_from(&self, console_host: &str) -> AdvertisedGateway {
        // It comes from a request's header, and goes between the quotes of a program.
        let is_plain = |c: char| c.is_ascii_alphanumeric() || ".-_:".contains(c);
        let listening = self.ports.gateway;
        let host = match listening.ip() {
            ip if !ip.is_unspecified() => ip.to_string(),
            _ if console_host.chars().all(is_plain) => console_host.to_owned(),
            _ => "localhost".to_owned(),
        };
        AdvertisedGateway { host, shared_port: listening.port() }
    }
}

/// The built-in gateway, as applications reach it.
struct AdvertisedGateway {
    host: String,
    shared_port: u16,
}

impl AdvertisedGateway {
    fn address(&self, port: u16) -> String {
        let host: &str = &self.host;
        if host.contains(':') { format!("[{host}]:{port}") } else { format!("{host}:{port}") }
    }

    fn snippet(&self, client: &ClientLibrary, bucket: &Bucket, shared_port: bool) -> Snippet {
        let own_port: Option<u16> = bucket.port.filter(|_| !shared_port);
        let port: u16 = own_port.unwrap_or(self.shared_port);
        let (wanted, unwanted) =
            if own_port.is_some() { ("open|", "login|") } else { ("login|", "open|") };
        let lines: Vec<&str> = (client.template.lines())
            .filter(|line| !line.starts_with(unwanted))
            .map(|line| line.strip_prefix(wanted).unwrap_or(line))
            .collect();
        let code = (lines.join("\n"))
            .replace("@ADDRESS@", &self.address(port))
            .replace("@HOST@", &self.host)
            .replace("@PORT@", &port.to_string())
            .replace("@SECRET@", SECRET_VARIABLE)
            .replace("@BUCKET@", &bucket.name);
        let login = match own_port {
            Some(_) => "The bucket's own port needs no login.".to_owned(),
            None => format!("Put the bucket's secret in {SECRET_VARIABLE}."),
        };
        let advice = client.lacks_login.filter(|_| bucket.port.is_none()).map(|library| {
            format!(
                "{library} cannot log in by itself, so the snippet adds a login to it. With a port \
                 of the bucket's own, it needs only the address."
            )
        });
        let list = |releases: &[&str]| releases.iter().map(ToString::to_string).collect();
        Snippet {
            client: client.key.to_owned(),
            shared_port: own_port.is_none(),
            code,
            note: format!("With {}. {login}", client.library),
            advice,
            tested_with: list(client.tested_with),
            tried_with: list(client.tried_with),
        }
    }
}
