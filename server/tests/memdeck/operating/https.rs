//! HTTPS served by Memdeck itself.

use std::fs;

use super::{header, log_in};
use crate::prelude::*;

#[tokio::test]
async fn it_serves_https_takes_up_a_new_certificate_and_lets_a_gateway_follow() {
    let (data, first) = (TempDir::new().unwrap(), Authority::create().unwrap());
    let (certificate, key) = first.server();
    let mut run = Run::serve(data.path(), |command| {
        command.arg("--https-cert").arg(&certificate).arg("--https-key").arg(&key);
        command.env("MEMDECK_ADMIN_PASSWORD", ADMIN_PASSWORD)
    });
    let api = run.api().await;
    let (url, http) = (&api.base, web_client(Some(&first.pem())));
    let plain = url.replace("https://", "http://");
    assert_ne!(*url, plain);

    let login = log_in(&http, url).send().await.unwrap();
    assert!(header(&login, "set-cookie").ends_with("; Secure"));
    assert_eq!(log_in(&http, &plain).send().await.unwrap().status(), 400);
    assert_eq!(http.get(format!("{plain}/readyz")).send().await.unwrap().status(), 200);
    let folder = data.path().join("beside");
    Run::gateway(&api, &folder, |command| command.arg("--console-ca").arg(first.file()))
        .gateway_port()
        .await;

    let second = Authority::create().unwrap();
    fs::copy(second.server().0, &certificate).unwrap();
    fs::copy(second.server().1, &key).unwrap();
    let http = web_client(Some(&second.pem()));
    let check = async || http.get(format!("{url}/healthz")).send().await.ok();
    eventually("the new certificate is shown", check).await;

    fs::write(&key, "no key").unwrap();
    Run::serve(&folder, |command| {
        command.arg("--https-cert").arg(&certificate).arg("--https-key").arg(&key)
    })
    .fails_with("server.key");
}
