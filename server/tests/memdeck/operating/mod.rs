//! Memdeck in production: two consoles, HTTPS, backups and logs.

mod backup;
mod consoles;
mod https;
mod pooler;
mod reports;

use std::{path::Path, process::Command};

use crate::prelude::*;

pub const NODE_PASSWORD: &str = "a-node-password";

/// Another console on the database at `url`.
fn console(url: &str, data: &Path, configure: impl FnOnce(&mut Command) -> &mut Command) -> Run {
    Run::serve(data, |command| configure(command.env("MEMDECK_DATABASE_URL", url)))
}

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

/// Adds a node that asks for a login, which Memdeck stores encrypted.
pub async fn add_guarded_node(memdeck: &Memdeck) -> (Memcached, tempfile::NamedTempFile) {
    use std::os::unix::fs::PermissionsExt;
    let logins = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&logins, format!("ops:{NODE_PASSWORD}\n")).unwrap();
    std::fs::set_permissions(&logins, std::fs::Permissions::from_mode(0o644)).unwrap();
    let node = node_with(&["-Y", logins.path().to_str().unwrap()]);
    let new = json!({"address": node.address(), "username": "ops", "password": NODE_PASSWORD});
    memdeck.operate(NODES, new).await;
    (node, logins)
}

/// Makes a bucket that is reached by a login at any gateway, and gives its secret.
async fn create_shop(api: &Api) -> String {
    let created = api.create("/buckets", json!({"name": "shop", "quota_mb": 8})).await;
    created["secret"].text().to_owned()
}
