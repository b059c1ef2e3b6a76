//! Reads the URL. No message quotes a part of it that could be the secret.

use std::{path::PathBuf, time::Duration};

use memdeck_protocol::node::login_command;
use percent_encoding::percent_decode_str;

use crate::{Error, Result};

const DEFAULT_PORT: u16 = 11212;

pub struct UrlSettings {
    pub gateways: Vec<GatewayAddress>,
    /// The command that logs in with the bucket's name and secret.
    pub login: Option<Vec<u8>>,
    pub tls: bool,
    pub authorities: Option<PathBuf>,
    pub timeout: Duration,
    pub compress_above: usize,
    pub local_entries: u64,
    /// If it is set, `gateways` are only to fall back on, and may be none.
    #[cfg(feature = "routing")]
    pub routing: Option<RoutingSettings>,
}

#[cfg(feature = "routing")]
#[derive(Default)]
pub struct RoutingSettings {
    /// The control server's URL, without the token and without a slash at the end.
    pub console: String,
    pub token: String,
    pub name: Option<String>,
    pub zone: Option<String>,
    pub node_timeout: Option<Duration>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct GatewayAddress {
    pub host: String,
    pub port: u16,
}

fn invalid(what: &str) -> Error {
    Error::Setup(format!("the cache's URL {what}"))
}

impl UrlSettings {
    pub fn parse(url: &str) -> Result<Self> {
        let (scheme, rest) = url.trim().split_once("://").unwrap_or_default();
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let options = options.split('&').filter(|option| !option.is_empty());
        let options = options.map(|option| option.split_once('=').unwrap_or((option, "")));
        let mut settings = Self {
            gateways: Vec::new(),
            login: None,
            tls: false,
            authorities: None,
            timeout: Duration::from_secs(5),
            compress_above: 4096,
            local_entries: 0,
            #[cfg(feature = "routing")]
            routing: None,
        };
        match scheme.strip_prefix("memdeck+") {
            Some(scheme @ ("http" | "https")) => settings.take_routing(scheme, rest, options)?,
            _ => {
                settings.take_gateways(scheme, rest)?;
                options.into_iter().try_for_each(|(name, value)| settings.apply(name, value))?;
                if settings.authorities.is_some() && !settings.tls {
                    return Err(invalid("has a ca, and so must begin with memdecks://"));
                }
            }
        }
        Ok(settings)
    }

    fn take_gateways(&mut self, scheme: &str, rest: &str) -> Result<()> {
        self.tls = match scheme {
            "memdeck" => false,
            "memdecks" => true,
            _ => return Err(invalid("must begin with memdeck://, or with memdecks:// for TLS")),
        };
        let (login, hosts) = match rest.rsplit_once('@') {
            Some((login, hosts)) => (Some(parse_login(login)?), hosts),
            None => (None, rest),
        };
        let gateways = hosts.trim_end_matches('/').split(',').map(GatewayAddress::parse);
        self.gateways = gateways.collect::<Option<_>>().ok_or_else(|| {
            invalid("must list its gateways as HOST or HOST:PORT, with commas between them")
        })?;
        self.login = login;
        Ok(())
    }

    #[cfg(not(feature = "routing"))]
    fn take_routing(&mut self, _: &str, _: &str, _: impl Iterator) -> Result<()> {
        Err(invalid("is for a routing client, which needs the feature routing of memdeck-client"))
    }

    #[cfg(feature = "routing")]
    fn take_routing<'a>(
        &mut self,
        scheme: &str,
        rest: &str,
        options: impl Iterator<Item = (&'a str, &'a str)>,
    ) -> Result<()> {
        let is_token = |token: &str| {
            !token.is_empty()
                && token.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c))
        };
        let parts = rest.rsplit_once('@').filter(|(token, _)| is_token(token));
        let (token, place) =
            parts.ok_or_else(|| invalid("must have a routing token before its @"))?;
        let host: &str = place.split_once('/').map_or(place, |(host, _)| host);
        if GatewayAddress::parse(host).is_none() || place.contains('#') {
            return Err(invalid("must name one control server, as HOST or HOST:PORT"));
        }
        let console: String = format!("{scheme}://{}", place.trim_end_matches('/'));
        let mut routing =
            RoutingSettings { console, token: token.to_owned(), ..Default::default() };
        for (name, value) in options {
            match name {
                "name" => routing.name = Some(decode(value)).filter(|name| !name.is_empty()),
                "zone" => routing.zone = Some(decode(value)),
                "node_timeout_ms" => routing.node_timeout = Some(milliseconds(name, value)?),
                "fallback" => {
                    let (scheme, rest) = value.split_once("://").unwrap_or_default();
                    self.take_gateways(scheme, rest).map_err(|_| {
                        invalid(
                            "needs memdeck://BUCKET:SECRET@HOST,HOST or memdecks://… for fallback",
                        )
                    })?;
                }
                "local" | "timeout_ms" | "compress_above" | "ca" => self.apply(name, value)?,
                _ => {
                    let known = "local, timeout_ms, compress_above, ca, node_timeout_ms, name, zone and fallback";
                    return Err(invalid(&format!("takes only {known}")));
                }
            }
        }
        if self.authorities.is_some() && !self.tls && scheme != "https" {
            return Err(invalid("has a ca, and so must begin with memdeck+https://"));
        }
        self.routing = Some(routing);
        Ok(())
    }

    fn apply(&mut self, name: &str, value: &str) -> Result<()> {
        match name {
            "local" => self.local_entries = number(name, value, 0)?.into(),
            "timeout_ms" => self.timeout = milliseconds(name, value)?,
            "compress_above" => self.compress_above = number(name, value, 0)? as usize,
            "ca" => self.authorities = Some(decode(value).into()),
            _ => return Err(invalid("takes only local, timeout_ms, compress_above and ca")),
        }
        Ok(())
    }
}

fn number(name: &str, value: &str, least: u32) -> Result<u32> {
    value.parse::<u32>().ok().filter(|number| *number >= least).ok_or_else(|| {
        invalid(&format!("needs a whole number from {least} to {} for {name}", u32::MAX))
    })
}

fn milliseconds(name: &str, value: &str) -> Result<Duration> {
    Ok(Duration::from_millis(number(name, value, 1)?.into()))
}

fn decode(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}

fn parse_login(login: &str) -> Result<Vec<u8>> {
    let is_word = |word: &String| !word.is_empty() && word.bytes().all(|b| b.is_ascii_graphic());
    (login.split_once(':').map(|(name, secret)| [decode(name), decode(secret)]))
        .filter(|words| words.iter().all(is_word))
        .map(|[name, secret]| login_command(&name, &secret))
        .ok_or_else(|| invalid("must have BUCKET:SECRET before its @"))
}

impl GatewayAddress {
    fn parse(text: &str) -> Option<Self> {
        let (host, port) = match text.strip_prefix('[') {
            Some(bracketed) => bracketed.split_once(']')?,
            None => text.split_at(text.find(':').unwrap_or(text.len())),
        };
        let port =
            if port.is_empty() { DEFAULT_PORT } else { port.strip_prefix(':')?.parse().ok()? };
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-._:".contains(c);
        (!host.is_empty() && host.chars().all(is_plain) && port != 0)
            .then(|| Self { host: host.to_owned(), port })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_gateways_a_login_and_options() {
        let url = "memdecks://shop:a%40b@one,[::1]:7,two:8/?local=9&ca=/a%20b.pem&timeout_ms=50";
        let settings = UrlSettings::parse(url).unwrap();
        let gateways: Vec<_> = settings.gateways.iter().map(|a| (&*a.host, a.port)).collect();
        assert_eq!(gateways, [("one", 11212), ("::1", 7), ("two", 8)]);
        assert_eq!(settings.login.unwrap(), b"set auth 0 0 8\r\nshop a@b\r\n");
        assert_eq!(settings.local_entries, 9);
        assert_eq!(settings.authorities, Some("/a b.pem".into()));
        assert_eq!(settings.timeout, Duration::from_millis(50));
    }

    #[test]
    fn a_routing_url_gives_a_control_server_a_token_and_gateways_to_fall_back_on() {
        let url = "memdeck+https://mdk_a-1@[::1]:8/deck/?fallback=memdeck://shop:s@one,two&name=web%201&local=9";
        let UrlSettings { routing, gateways, login, local_entries, .. } =
            UrlSettings::parse(url).unwrap();
        let RoutingSettings { console, token, name, .. } = routing.unwrap();
        assert_eq!(
            (&*console, &*token, &*name.unwrap()),
            ("https://[::1]:8/deck", "mdk_a-1", "web 1")
        );
        assert_eq!((gateways.len(), login.is_some(), local_entries), (2, true, 9));
        for (rest, cause) in [
            ("one", "routing token before"),
            ("t@one,two", "one control server"),
            ("t@one?fallback=two", "for fallback"),
            ("t@one?ca=a.pem", "memdeck+https://"),
            ("t@one?size=1", "name, zone and fallback"),
        ] {
            let error = UrlSettings::parse(&format!("memdeck+http://{rest}")).err().unwrap();
            assert!(error.to_string().contains(cause), "{rest}: {error}");
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_error_quotes_the_secret(before in "[a:@/?=,\\[\\]%]{0,4}", after in "[a:@/?=&,é]{0,6}") {
            for start in ["memdeck://", "memdeck+http://", "memdeck+http://t@a?fallback=memdeck://"] {
                if let Err(error) = UrlSettings::parse(&format!("{start}{before}SECRET{after}")) {
                    assert!(!error.to_string().replace("BUCKET:SECRET", "").contains("SECRET"));
                }
            }
        }
    }
}
