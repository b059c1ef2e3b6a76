//! Serves the stylesheet and the browser bundle, which `build.rs` puts into the binary.

use axum::{
    Router,
    http::{HeaderMap, header},
    response::{IntoResponse, Response},
    routing::get,
};

struct Asset {
    url: &'static str,
    content_type: &'static str,
    plain: &'static [u8],
    gzip: Option<&'static [u8]>,
}

// `ASSETS`, and the URLs `STYLESHEET`, `SCRIPT` and `WASM`.
include!(concat!(env!("OUT_DIR"), "/assets.rs"));

/// The assets' routes. They need no login: the login page is made of them.
pub fn router() -> Router {
    ASSETS.iter().fold(Router::new(), |router, asset| {
        router.route(asset.url, get(async move |headers: HeaderMap| respond(asset, &headers)))
    })
}

fn respond(asset: &Asset, request: &HeaderMap) -> Response {
    let gzip = asset.gzip.filter(|_| accepts_gzip(request));
    let headers = [
        (header::CONTENT_TYPE, asset.content_type),
        // The URL holds a hash of the content.
        (header::CACHE_CONTROL, "public, max-age=31536000, immutable"),
        (header::VARY, "Accept-Encoding"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ];
    let encoding = gzip.map(|_| [(header::CONTENT_ENCODING, "gzip")]);
    (headers, encoding, gzip.unwrap_or(asset.plain)).into_response()
}

fn accepts_gzip(request: &HeaderMap) -> bool {
    (request.get_all(header::ACCEPT_ENCODING).iter())
        .flat_map(|value| value.to_str().unwrap_or_default().split(','))
        .any(|choice| {
            let (coding, weight) = choice.split_once(';').unwrap_or((choice, ""));
            let refused = weight.trim().strip_prefix("q=").is_some_and(|q| q.parse() == Ok(0.0));
            coding.trim().eq_ignore_ascii_case("gzip") && !refused
        })
}
