//! `memdeck reset-password`.

use std::path::Path;

use crate::prelude::*;

fn reset(data: &Path, arguments: &[&str]) -> Run {
    Run::spawn(|command| command.arg("reset-password").arg("--data-dir").arg(data).args(arguments))
}

/// Whether the console offers the form for a new password.
async fn link_works(api: &Api, code: &str) -> bool {
    api.fetch(&format!("/join?code={code}")).await.1.contains(r#"name="repeat""#)
}

#[tokio::test]
async fn it_gives_a_link_whether_or_not_the_console_is_running() {
    let data = tempdir().unwrap();
    reset(data.path(), &[]).fails_with("there is no database in");
    let start = || {
        Run::serve(data.path(), |command| command.env("MEMDECK_ADMIN_PASSWORD", "a-lost-password"))
    };
    let mut console = start();
    let api = console.api().await;
    reset(data.path(), &["--user", "nobody"]).fails_with("no user named nobody");
    let first = reset(data.path(), &[]).printed("/join?code=").await;
    assert!(link_works(&api, &first).await);
    console.stop(Signal::SIGTERM);

    let second = reset(data.path(), &[]).printed("/join?code=").await;
    let mut console = start();
    let api = console.api().await;
    assert_eq!((link_works(&api, &first).await, link_works(&api, &second).await), (false, true));
    assert_eq!(api.items("/events?kind=user.link-issued").await[0]["actor"], "command line");
}
