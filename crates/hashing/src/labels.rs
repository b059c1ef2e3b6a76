//! What clients call a server when they hash it. The same server under another name has other keys.

use crate::scheme::Algorithm;

const DEFAULT_PORT: u16 = 11211;

/// A server as the operator wrote it.
#[derive(Clone, Debug, Default)]
pub struct ServerSpelling {
    /// In the letter case that it was typed in, or a socket's path.
    pub host: String,
    /// None for a socket.
    pub port: Option<u16>,
    /// Its name in twemproxy's file.
    pub name: Option<String>,
    /// What the host resolves to, if it is a name.
    pub ip: Option<String>,
    pub weight: u32,
}

/// Each server's label and weight.
pub type ServerLabels = Vec<(String, u32)>;

impl ServerSpelling {
    fn full(&self) -> String {
        self.port.map_or_else(|| self.host.clone(), |port| format!("{}:{port}", self.host))
    }

    /// Without memcached's default port. A socket's path gets `socket_end`.
    fn short(&self, socket_end: &str) -> String {
        match self.port {
            None => format!("{}{socket_end}", self.host),
            Some(DEFAULT_PORT) => self.host.clone(),
            Some(_) => self.full(),
        }
    }

    fn label(&self, algorithm: Algorithm) -> String {
        match (&self.ip, self.port) {
            _ if algorithm.is_twemproxy() => self.name.clone().unwrap_or_else(|| self.short(":")),
            _ if algorithm.is_libmemcached() => self.short(":0"),
            // As Java prints an InetSocketAddress.
            (Some(ip), Some(port)) if algorithm == Algorithm::SpymemcachedKetama => {
                format!("{}/{ip}:{port}", self.host)
            }
            _ => self.full(),
        }
    }

    fn by_ip(&self) -> Self {
        let host: String = self.ip.as_ref().unwrap_or(&self.host).clone();
        Self { host, ip: None, ..self.clone() }
    }
}

/// The ways in which a client may have had `servers`. The first is the one for the list as it is.
pub(crate) fn labellings(algorithm: Algorithm, servers: &[ServerSpelling]) -> Vec<ServerLabels> {
    let forms: [&dyn Fn(&ServerSpelling) -> String; 4] = [
        &|server| server.label(algorithm),
        &|server| server.by_ip().label(algorithm),
        &|server| server.full(),
        &|server| server.short(""),
    ];
    let mut all: Vec<ServerLabels> = Vec::new();
    for is_weighted in [true, false] {
        for form in forms {
            let entry = |it: &ServerSpelling| (form(it), if is_weighted { it.weight } else { 1 });
            let labels: ServerLabels = servers.iter().map(entry).collect();
            if !all.contains(&labels) {
                all.push(labels);
            }
        }
    }
    all
}
