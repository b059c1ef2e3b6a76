//! Whole programs that connect to a bucket, one for each common client.
//!
//! In a template, a line that starts with `login|` is only for the shared port, and one that
//! starts with `open|` only for a bucket's own.

use crate::live::Site;

/// Where the snippets read the bucket's secret.
pub const SECRET_VARIABLE: &str = "MEMCACHED_PASSWORD";

/// A memcached client library.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Client {
    /// Its word in the URL.
    pub key: &'static str,
    pub language: &'static str,
    pub library: &'static str,
    /// Whether `end2end/` runs the snippet. A test there holds this to the truth.
    pub tested: bool,
    template: &'static str,
}

macro_rules! client {
    ($key:literal, $language:literal, $library:literal, tested: $tested:literal) => {
        Client {
            key: $key,
            language: $language,
            library: $library,
            tested: $tested,
            template: include_str!(concat!("snippets/", $key, ".txt")),
        }
    };
}

pub const CLIENTS: [Client; 8] = [
    client!("python", "Python", "pymemcache", tested: true),
    client!("php", "PHP", "php-memcached", tested: true),
    client!("java", "Java", "spymemcached", tested: true),
    client!("csharp", "C#", "EnyimMemcachedCore", tested: false),
    client!("node", "Node", "memjs", tested: true),
    client!("go", "Go", "memcachier/mc", tested: false),
    client!("ruby", "Ruby", "Dalli", tested: true),
    client!("rust", "Rust", "memdeck-client", tested: false),
];

impl Client {
    /// The client with this key, or else the first.
    pub fn named(key: &str) -> Self {
        CLIENTS.into_iter().find(|client| client.key == key).unwrap_or(CLIENTS[0])
    }

    /// The program for the bucket's own port, or without one, for the shared port.
    pub fn snippet(self, site: &Site, bucket: &str, own_port: Option<u16>) -> String {
        let (wanted, unwanted) =
            if own_port.is_some() { ("open|", "login|") } else { ("login|", "open|") };
        let lines: Vec<&str> = (self.template.lines())
            .filter(|line| !line.starts_with(unwanted))
            .map(|line| line.strip_prefix(wanted).unwrap_or(line))
            .collect();
        let port = own_port.unwrap_or(site.gateway.port());
        (lines.join("\n"))
            .replace("@ADDRESS@", &site.gateway_address(port))
            .replace("@HOST@", &site.gateway_host())
            .replace("@PORT@", &port.to_string())
            .replace("@SECRET@", SECRET_VARIABLE)
            .replace("@BUCKET@", bucket)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_snippet_is_filled_in_and_logs_in_only_on_the_shared_port() {
        let site = Site {
            demo: None,
            host: "cache.test".into(),
            gateway: "0.0.0.0:11212".parse().unwrap(),
        };
        for client in CLIENTS {
            for (own_port, port) in [(None, "11212"), (Some(11300), "11300")] {
                let code = client.snippet(&site, "shop", own_port);
                assert!(code.contains("cache.test") && code.contains(port), "{code}");
                assert!(!code.replace("}@", "").contains(['@', '|']), "{code}");
                assert_eq!(
                    code.contains("shop") && code.contains(SECRET_VARIABLE),
                    own_port.is_none()
                );
            }
        }
    }
}
