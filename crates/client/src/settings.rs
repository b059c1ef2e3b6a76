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
        let (tls, rest) = match url.trim().split_once("://") {
            Some(("memdeck", rest)) => (false, rest),
            Some(("memdecks", rest)) => (true, rest),
            _ => return Err(invalid("must begin with memdeck://, or with memdecks:// for TLS")),
        };
        let (rest, options) = rest.split_once('?').unwrap_or((rest, ""));
        let (login, hosts) = match rest.rsplit_once('@') {
            Some((login, hosts)) => (Some(parse_login(login)?), hosts),
            None => (None, rest),
        };
        let gateways = hosts.trim_end_matches('/').split(',').map(GatewayAddress::parse);
        let mut settings = Self {
            gateways: gateways.collect::<Option<_>>().ok_or_else(|| {
                invalid("must list its gateways as HOST or HOST:PORT, with commas between them")
            })?,
            login,
            tls,
            authorities: None,
            timeout: Duration::from_secs(5),
            compress_above: 4096,
            local_entries: 0,
        };
        for option in options.split('&').filter(|option| !option.is_empty()) {
            settings.apply(option)?;
        }
        Ok(settings)
    }

    fn apply(&mut self, option: &str) -> Result<()> {
        let (name, value) = option.split_once('=').unwrap_or((option, ""));
        let number = |least: u32| {
            value.parse::<u32>().ok().filter(|number| *number >= least).ok_or_else(|| {
                invalid(&format!("needs a whole number from {least} to {} for {name}", u32::MAX))
            })
        };
        match name {
            "local" => self.local_entries = number(0)?.into(),
            "timeout_ms" => self.timeout = Duration::from_millis(number(1)?.into()),
            "compress_above" => self.compress_above = number(0)? as usize,
            "ca" if self.tls => self.authorities = Some(decode(value).into()),
            "ca" => return Err(invalid("has a ca, and so must begin with memdecks://")),
            _ => return Err(invalid("takes only local, timeout_ms, compress_above and ca")),
        }
        Ok(())
    }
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

    proptest::proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_error_quotes_the_secret(before in "[a:@/?=,\\[\\]%]{0,4}", after in "[a:@/?=&,é]{0,6}") {
            if let Err(error) = UrlSettings::parse(&format!("memdeck://{before}SECRET{after}")) {
                assert!(!error.to_string().replace("BUCKET:SECRET", "").contains("SECRET"));
            }
        }
    }
}
