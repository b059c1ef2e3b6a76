//! Memdeck in production: two consoles, HTTPS, backups and logs.

mod backup;
mod consoles;
mod https;
mod pooler;
mod reports;

use std::{fs, os::unix::fs::PermissionsExt};

use tempfile::NamedTempFile;

use crate::prelude::*;

pub const NODE_PASSWORD: &str = "a-node-password";

/// Posts the login form of the console at `url`, as its own page would.
fn log_in(http: &reqwest::Client, url: &str) -> reqwest::RequestBuilder {
    let origin = url::Url::parse(url).unwrap().origin().ascii_serialization();
    (http.post(format!("{url}/login")).header("origin", origin))
        .header("content-type", "application/x-www-form-urlencoded")
        .body(format!("username=admin&password={ADMIN_PASSWORD}"))
}

fn header<'a>(response: &'a reqwest::Response, name: &str) -> &'a str {
    let value = response.headers().get(name);
    value.unwrap_or_else(|| panic!("no {name} in {response:?}")).to_str().unwrap()
}

/// A node that lets in only `ops` with [`NODE_PASSWORD`], and its file of logins.
pub fn guarded_node() -> (Memcached, NamedTempFile) {
    let logins = NamedTempFile::new().unwrap();
    fs::write(&logins, format!("ops:{NODE_PASSWORD}\n")).unwrap();
    fs::set_permissions(&logins, fs::Permissions::from_mode(0o644)).unwrap();
    (node_with(&["-Y", logins.path().to_str().unwrap()]), logins)
}

/// Adds such a node. Memdeck stores its login encrypted.
pub async fn add_guarded_node(memdeck: &Memdeck) -> (Memcached, NamedTempFile) {
    let (node, logins) = guarded_node();
    let new = json!({"address": node.address(), "username": "ops", "password": NODE_PASSWORD});
    memdeck.operate(NODES, new).await;
    (node, logins)
}

/// Makes a bucket that is reached by a login at any gateway, and gives its secret.
async fn create_shop(api: &Api) -> String {
    api.create_login(json!({"name": "shop"})).await
}
