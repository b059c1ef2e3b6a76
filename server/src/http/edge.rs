//! Settles who a request is from and what it asks for, whatever stands in front of Memdeck.
//!
//! Behind this, `ConnectInfo` is the caller, `Host` and `X-Forwarded-Proto` are what the caller
//! used, and the path has no prefix.

use std::{
    net::{IpAddr, SocketAddr},
    str::FromStr,
    sync::Arc,
};

use axum::{
    Extension,
    extract::{ConnectInfo, OriginalUri, Request, State},
    http::{HeaderMap, HeaderValue, StatusCode, Uri, header, uri::Authority},
    middleware::Next,
    response::Response,
};
use ipnet::IpNet;
use tracing::Instrument;
use url::{Position, Url};

use super::{errors::refusal, tls::HttpTransport};

/// Marks a call that a control server makes for itself. Only another control server can send it.
pub const OWN_CALL: &str = "x-memdeck-own-call";
const FOR: &str = "x-forwarded-for";
const HOST: &str = "x-forwarded-host";
const PROTO: &str = "x-forwarded-proto";
const REQUEST_ID: &str = "x-request-id";
const MAX_ID_BYTES: usize = 64;

/// The name or IP address by which the caller has reached the console, without port or brackets.
pub fn host(headers: &HeaderMap) -> String {
    let given = headers.get(header::HOST).and_then(|host| host.to_str().ok());
    let authority = given.and_then(|host| host.parse::<Authority>().ok());
    authority.as_ref().map_or("localhost", Authority::host).trim_matches(['[', ']']).to_owned()
}

/// Where people reach the console.
#[derive(Clone, Debug)]
pub struct PublicUrl(Url);

impl PublicUrl {
    /// Empty, or a path that does not end in a slash.
    pub fn prefix(&self) -> &str {
        self.0.path().trim_end_matches('/')
    }

    /// Without a slash at the end.
    pub fn as_str(&self) -> &str {
        self.0.as_str().trim_end_matches('/')
    }

    fn is_https_at(&self, host: &[u8]) -> bool {
        let own = &self.0[Position::BeforeHost..Position::AfterPort];
        self.0.scheme() == "https" && own.as_bytes().eq_ignore_ascii_case(host)
    }
}

impl FromStr for PublicUrl {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = Self(url.ok_or("write a URL such as https://example.com/memdeck")?);
        if !url.0[Position::BeforeUsername..Position::BeforeHost].is_empty()
            || !url.0[Position::AfterPath..].is_empty()
        {
            return Err("leave out any login, ? and #".to_owned());
        }
        let plain = |byte: u8| byte.is_ascii_alphanumeric() || b"/-._~".contains(&byte);
        if !url.prefix().bytes().all(plain) || url.prefix().contains("//") {
            return Err("its path may hold only letters, digits, - . _ ~ and single slashes".into());
        }
        Ok(url)
    }
}

/// What stands in front of Memdeck.
#[derive(Default)]
pub struct Edge {
    pub public_url: Option<PublicUrl>,
    /// Whose forwarded headers are believed.
    pub proxies: Vec<IpNet>,
    /// Whether Memdeck has a certificate, and so answers only health checks without TLS.
    pub https_only: bool,
}

impl Edge {
    fn trusts(&self, ip: IpAddr) -> bool {
        self.proxies.iter().any(|network| network.contains(&ip.to_canonical()))
    }

    /// Each proxy appends whom it heard from, so the list holds only as far back as it is trusted.
    fn caller(&self, peer: IpAddr, transport: HttpTransport, headers: &HeaderMap) -> IpAddr {
        let lines = headers.get_all(FOR).iter().rev();
        let hops = lines.flat_map(|line| line.as_bytes().rsplit(|byte| *byte == b','));
        let mut hops = hops.map_while(|hop| {
            let hop = str::from_utf8(hop).ok()?.trim();
            hop.parse::<IpAddr>().ok().or_else(|| Some(hop.parse::<SocketAddr>().ok()?.ip()))
        });
        if transport == HttpTransport::Peer {
            return hops.next().unwrap_or(peer);
        }
        let mut caller = peer;
        while self.trusts(caller)
            && let Some(earlier) = hops.next()
        {
            caller = earlier;
        }
        caller
    }

    /// A request that lacks the prefix is served as it is, for health checks and gateways.
    fn unprefixed(&self, uri: &Uri) -> Option<Uri> {
        let prefix = self.public_url.as_ref()?.prefix();
        let rest = uri.path_and_query()?.as_str().strip_prefix(prefix)?;
        match rest.chars().next() {
            Some('/') => rest.parse().ok(),
            None | Some('?') => format!("/{rest}").parse().ok(),
            Some(_) => None,
        }
    }

    /// Leaves in `request` nothing that a stranger has claimed of itself.
    fn normalize(&self, request: &mut Request, transport: HttpTransport, trusted: bool) {
        if let Some(uri) = self.unprefixed(request.uri()) {
            *request.uri_mut() = uri;
        }
        let headers = request.headers_mut();
        let said = |headers: &HeaderMap, name: &str| {
            let first = headers.get(name).filter(|_| trusted)?.to_str().ok()?.split(',').next();
            HeaderValue::from_str(first?.trim()).ok()
        };
        if let Some(host) = said(headers, HOST) {
            headers.insert(header::HOST, host);
        }
        let host = headers.get(header::HOST).map_or(&[][..], HeaderValue::as_bytes);
        let https = match said(headers, PROTO) {
            Some(scheme) => scheme.as_bytes().eq_ignore_ascii_case(b"https"),
            None => {
                transport == HttpTransport::Tls
                    || self.public_url.as_ref().is_some_and(|url| url.is_https_at(host))
            }
        };
        headers.insert(PROTO, HeaderValue::from_static(if https { "https" } else { "http" }));
        headers.remove(HOST);
        headers.remove(OWN_CALL);
    }
}

/// Stands before everything else, and gives the request its id.
pub(super) async fn receive(
    State(edge): State<Arc<Edge>>,
    ConnectInfo(peer): ConnectInfo<SocketAddr>,
    Extension(transport): Extension<HttpTransport>,
    mut request: Request,
    next: Next,
) -> Response {
    let caller = edge.caller(peer.ip(), transport, request.headers()).to_canonical();
    let trusted = transport == HttpTransport::Peer || edge.trusts(peer.ip());
    // A control server has settled what it passes on.
    if transport != HttpTransport::Peer {
        edge.normalize(&mut request, transport, trusted);
    }
    let given = request.headers().get(REQUEST_ID).filter(|_| trusted);
    let id = given.and_then(|id| id.to_str().ok()).filter(|id| is_plain_id(id));
    let id = id.map_or_else(|| format!("{:016x}", rand::random::<u64>()), str::to_owned);
    put(request.headers_mut(), REQUEST_ID, &id);
    put(request.headers_mut(), FOR, &caller.to_string());
    request.extensions_mut().insert(ConnectInfo(SocketAddr::new(caller, peer.port())));
    request.extensions_mut().remove::<OriginalUri>();

    let is_check = matches!(request.uri().path(), "/healthz" | "/readyz");
    let mut response = if edge.https_only && transport == HttpTransport::Plain && !is_check {
        refusal(StatusCode::BAD_REQUEST, "This port speaks HTTPS. Begin the address with https://.")
    } else {
        // At the highest level, so that no filter leaves a line without its id.
        next.run(request).instrument(tracing::error_span!("request", request_id = %id)).await
    };
    put(response.headers_mut(), REQUEST_ID, &id);
    response
}

fn is_plain_id(id: &str) -> bool {
    (1..=MAX_ID_BYTES).contains(&id.len())
        && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.@".contains(&byte))
}

fn put(headers: &mut HeaderMap, name: &'static str, text: &str) {
    if let Ok(value) = HeaderValue::from_str(text) {
        headers.insert(name, value);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_caller_is_the_last_hop_that_no_trusted_proxy_is() {
        let edge = Edge { proxies: vec!["10.0.0.0/8".parse().unwrap()], ..Edge::default() };
        for (peer, lines, caller) in [
            ("192.0.2.1", vec!["192.0.2.9"], "192.0.2.1"),
            ("10.0.0.1", vec![], "10.0.0.1"),
            ("::ffff:10.0.0.1", vec!["192.0.2.8, 192.0.2.9"], "192.0.2.9"),
            ("10.0.0.1", vec!["192.0.2.8", "192.0.2.9:443 , 10.0.0.2"], "192.0.2.9"),
            ("10.0.0.1", vec!["[2001:db8::1]:80"], "2001:db8::1"),
            ("10.0.0.1", vec!["192.0.2.9, unknown"], "10.0.0.1"),
        ] {
            let headers = lines.iter().map(|line| (FOR.parse().unwrap(), line.parse().unwrap()));
            let found =
                edge.caller(peer.parse().unwrap(), HttpTransport::Plain, &headers.collect());
            assert_eq!(found.to_string(), caller, "{peer} {lines:?}");
        }
    }

    #[test]
    fn a_prefix_comes_off_only_where_a_segment_ends() {
        let edge = Edge { public_url: "https://a.test/deck/".parse().ok(), ..Edge::default() };
        for (asked, routed) in [
            ("/deck", Some("/")),
            ("/deck?a=1", Some("/?a=1")),
            ("/deck/nodes?a=1", Some("/nodes?a=1")),
            ("/decks", None),
            ("/nodes", None),
        ] {
            let found = edge.unprefixed(&asked.parse().unwrap()).map(|uri| uri.to_string());
            assert_eq!(found.as_deref(), routed);
        }
        for bad in ["a.test", "https://me@a.test", "https://a.test/?x", "https://a.test//b/\"c"] {
            assert!(bad.parse::<PublicUrl>().is_err(), "{bad}");
        }
    }
}
