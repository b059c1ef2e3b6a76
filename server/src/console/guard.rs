//! What keeps other sites out: the check against forged requests, and the answer's headers.

use axum::{
    Json,
    extract::Request,
    http::{HeaderMap, HeaderName, HeaderValue, header},
    middleware::Next,
    response::{IntoResponse, Response},
};
use memdeck_model::problem::{Problem, ProblemKind};

use crate::http::status_of;

/// Allows no script at all. A page that hydrates adds its own by [`policy_with_script`].
const POLICY: &str = "default-src 'none'; style-src 'self'; img-src 'self'; connect-src 'self'; \
                      form-action 'self'; base-uri 'none'; frame-ancestors 'none'";

pub fn policy_with_script(nonce: &str) -> String {
    format!("{POLICY}; script-src 'nonce-{nonce}' 'wasm-unsafe-eval'")
}

/// A problem, in the form that the bundle reads.
pub fn refusal(problem: Problem) -> Response {
    (status_of(&problem), Json(problem)).into_response()
}

pub fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// Refuses a request that could change something, unless the browser says that one of the
/// console's own pages sent it. A `SameSite` cookie is not enough: it also goes along from
/// other ports and sibling domains.
pub async fn same_origin_only(request: Request, next: Next) -> Response {
    if request.method().is_safe() || is_same_origin(request.headers()) {
        return next.run(request).await;
    }
    let message = "This request did not come from the console's own pages. If a proxy stands \
                   in front of Memdeck, have it pass on the Host header.";
    refusal(Problem::new(ProblemKind::Forbidden, message))
}

fn is_same_origin(headers: &HeaderMap) -> bool {
    // Browsers send this over HTTPS and to loopback only, but `Origin` with every POST.
    if let Some(site) = headers.get("sec-fetch-site") {
        return site == "same-origin";
    }
    let origin = header_text(headers, "origin").and_then(|origin| origin.split_once("://"));
    (origin.zip(header_text(headers, "host")))
        .is_some_and(|((_, origin), host)| origin.eq_ignore_ascii_case(host))
}

/// Adds the headers that every answer has, unless it has set its own.
pub async fn harden(mut response: Response) -> Response {
    let defaults = [
        (header::CONTENT_SECURITY_POLICY, POLICY),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::X_FRAME_OPTIONS, "DENY"),
        // Anything stricter would blank the `Origin` of the console's own forms.
        (header::REFERRER_POLICY, "same-origin"),
        (HeaderName::from_static("cross-origin-resource-policy"), "same-origin"),
    ];
    for (name, value) in defaults {
        response.headers_mut().entry(name).or_insert(HeaderValue::from_static(value));
    }
    response
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_consoles_own_origin_passes() {
        for (site, origin, passes) in [
            (Some("same-origin"), Some("https://behind-a-proxy.test"), true),
            (Some("same-site"), Some("http://console.test:8080"), false),
            (Some("cross-site"), None, false),
            (None, Some("http://Console.test:8080"), true),
            (None, Some("http://console.test:8081"), false),
            (None, Some("null"), false),
            (None, None, false),
        ] {
            let given =
                [("host", Some("console.test:8080")), ("sec-fetch-site", site), ("origin", origin)];
            let headers = (given.into_iter())
                .filter_map(|(name, value)| Some((name.parse().unwrap(), value?.parse().unwrap())))
                .collect();
            assert_eq!(is_same_origin(&headers), passes, "{site:?} {origin:?}");
        }
    }
}
