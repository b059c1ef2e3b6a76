//! `memdeck api`: any route, for what has no command of its own.

use std::path::Path;

use clap::Args;
use reqwest::Method;

use crate::{
    failure::{Exit, Result},
    input, print,
    session::ApiSession,
};

const MAX_BODY_BYTES: usize = 256 << 10;

#[derive(Args)]
pub struct RawRequest {
    /// The method
    #[arg(value_parser = ["GET", "POST", "PUT", "PATCH", "DELETE"], ignore_case = true)]
    method: String,
    /// The path below /api/v1, with any query, such as /buckets?tenant=shop
    path: String,
    /// JSON, or @FILE, or @- for standard input
    body: Option<String>,
}

pub(crate) fn run(session: &ApiSession, request: RawRequest) -> Result {
    let method: Method =
        request.method.to_uppercase().parse().map_err(|error| Exit::BadInput.because(error))?;
    let path = request.path.trim_start_matches('/').trim_start_matches("api/v1/");
    let body = match request.body.as_deref().and_then(|body| body.strip_prefix('@')) {
        Some(file) => Some(input::text_file(Path::new(file), MAX_BODY_BYTES)?),
        None => request.body,
    };
    let answer = session.exchange(method, &format!("/{path}"), body.map(String::into_bytes))?;
    match serde_json::from_slice(&answer) {
        Ok(document) => print::json(&document),
        Err(_) => print::relay(&answer),
    }
}
