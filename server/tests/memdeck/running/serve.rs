//! `memdeck serve`: its private Postgres, its data folder, its start-up errors and its assets.

use std::{
    ffi::OsStr,
    fs,
    io::{Read, Write},
    net::{TcpListener, TcpStream},
    os::unix::{ffi::OsStrExt, fs::PermissionsExt, process::CommandExt},
    path::Path,
    process::Command,
};

use nix::unistd::{Uid, User};

use super::{descendants, is_alive, status};
use crate::prelude::*;

fn postgres_pid(data: &Path) -> u32 {
    let text = fs::read_to_string(data.join("postgres/data/postmaster.pid")).unwrap();
    text.lines().next().unwrap().parse().unwrap()
}

async fn tenants(api: &Api) -> Vec<String> {
    let tenants = api.items("/tenants").await;
    tenants.iter().map(|tenant| tenant["name"].text().to_owned()).collect()
}

#[tokio::test]
async fn the_private_postgres_keeps_every_change_whoever_is_killed() {
    let data = tempdir().unwrap();
    let mut run = Run::serve(data.path(), |command| command);
    let mut expected = vec!["default".to_owned()];
    for victim in ["e-postgres", "f-memdeck", "g-all-but-postgres", "h-all"] {
        let api = run.api().await;
        api.create("/tenants", json!({"name": victim})).await;
        expected.push(victim.to_owned());
        let (postgres, family) = (postgres_pid(data.path()), descendants(&run));
        match victim {
            "e-postgres" => send_signal(postgres, Signal::SIGKILL),
            "f-memdeck" => {}
            "g-all-but-postgres" => (family.iter())
                .filter(|pid| status(**pid, "Name").is_some_and(|name| name != "postgres"))
                .for_each(|pid| send_signal(*pid, Signal::SIGKILL)),
            _ => {
                // Frozen, so that it does not start another Postgres meanwhile.
                run.process.pause().unwrap();
                family.iter().for_each(|pid| send_signal(*pid, Signal::SIGKILL));
            }
        }
        if victim == "e-postgres" {
            run.printed("starting it again").await;
        } else {
            run.stop(Signal::SIGKILL);
            run = Run::serve(data.path(), |command| command);
        }
        let api = run.api().await;
        until("the database answers", async || api.get("/tenants").await.status == 200).await;
        assert_eq!(tenants(&api).await, expected);
        assert!(!is_alive(postgres), "{victim}: the old Postgres lives on");
    }
}

#[tokio::test]
async fn no_other_user_reaches_the_private_postgres_even_in_an_open_folder() {
    let data = tempdir().unwrap();
    fs::set_permissions(data.path(), fs::Permissions::from_mode(0o755)).unwrap();
    let mut run = Run::serve(data.path(), |command| command);
    run.api().await;
    for private in ["postgres", "postgres/data", "postgres/data/.s.PGSQL.5432", "secret.key"] {
        let mode = fs::metadata(data.path().join(private)).unwrap().permissions().mode();
        assert_eq!(mode & 0o077, 0, "{private}");
    }
    let postgres = postgres_pid(data.path());
    assert_ne!(status(postgres, "Uid").unwrap(), "0");

    let mut psql = Command::new("psql");
    psql.arg("-h").arg(data.path().join("postgres/data")).current_dir("/");
    psql.args(["-p", "5432", "-U", "memdeck", "-XAtc", "show listen_addresses", "postgres"]);
    assert_eq!(psql.output().unwrap().stdout, b"\n", "its owner gets in, and there is no TCP port");
    // Only root can become somebody else.
    if Uid::effective().is_root() {
        let other = User::from_name("nobody").unwrap().unwrap();
        let refused = psql.uid(other.uid.as_raw()).gid(other.gid.as_raw()).output().unwrap();
        let said = String::from_utf8_lossy(&refused.stderr);
        assert!(!refused.status.success() && said.contains("Permission denied"), "{said}");
    }
}

#[tokio::test]
async fn a_database_url_is_used_in_place_of_a_private_postgres() {
    let (postgres, data) = (PrivatePostgres::temporary().unwrap(), tempdir().unwrap());
    let mut run = Run::serve(data.path(), |command| command.env("DATABASE_URL", postgres.url()));
    run.api().await.create("/tenants", json!({"name": "kept"})).await;
    assert_eq!(descendants(&run), [0; 0]);
    assert!(run.stop(Signal::SIGINT).success());

    let other_data = tempdir().unwrap();
    let mut run = Run::serve(other_data.path(), |command| {
        command.env("DATABASE_URL", "not this one").args(["--database-url", postgres.url()])
    });
    assert_eq!(tenants(&run.api().await).await, ["default", "kept"]);
    assert!(!data.path().join("postgres").exists());
}

#[tokio::test]
async fn it_runs_from_any_folder_with_its_assets_inside_and_its_data_at_home() {
    let home = tempdir().unwrap();
    let mut run = Run::serve(Path::new("unused"), |command| {
        command.env_remove("MEMDECK_DATA_DIR").env("HOME", home.path()).current_dir(home.path());
        command.env("MEMDECK_LOG", "debug")
    });
    let (api, link) = (run.api().await, run.printed("Log in:").await);
    assert!(home.path().join(".local/share/memdeck/postgres/data/PG_VERSION").exists());
    assert_eq!(api.items(NODES).await.len(), 0, "it starts empty");

    api.http.get(&link).send().await.unwrap().error_for_status().unwrap();
    let code = link.split_once("code=").unwrap().1;
    let browser = web_client(None);
    let setup = (browser.post(format!("{}/setup", api.base)).header("origin", &api.base))
        .header("content-type", "application/x-www-form-urlencoded")
        .body(format!("code={code}&password=a-long-password&repeat=a-long-password"));
    let setup = setup.send().await.unwrap();
    let cookie = setup.headers()["set-cookie"].to_str().unwrap().split(';').next().unwrap();
    let page = browser.get(&api.base).header("cookie", cookie).send().await.unwrap();
    let page = page.text().await.unwrap();
    for (suffix, kind) in
        [(".css", "text/css"), (".js", "text/javascript"), (".wasm", "application/wasm")]
    {
        let mut words = page.split(['"', '\'']);
        let path = words.find(|it| it.starts_with("/assets/") && it.ends_with(suffix)).unwrap();
        let asset = api.http.get(format!("{}{path}", api.base)).send().await.unwrap();
        assert!(asset.headers()["content-type"].to_str().unwrap().starts_with(kind));
        assert!(asset.headers()["cache-control"].to_str().unwrap().contains("immutable"));
        if suffix == ".css" {
            assert!(asset.text().await.unwrap().contains(":root"));
            for (accepted, packed) in [("br, gzip;q=0.5", true), ("gzip;q=0", false)] {
                let request = api.http.get(format!("{}{path}", api.base));
                let asset = request.header("accept-encoding", accepted).send().await.unwrap();
                assert_eq!(asset.headers().contains_key("content-encoding"), packed);
                assert_eq!(asset.bytes().await.unwrap().starts_with(&[0x1f, 0x8b]), packed);
            }
        }
    }

    run.printed("path=\"/setup\"").await;
    let output = run.output();
    assert_eq!(output.matches(code).count(), 1, "the code is announced, and never logged");
    assert!(!output.contains(ADMIN_TOKEN) && !output.contains("a-long-password"));
}

#[tokio::test]
async fn the_gateways_token_of_the_environment_runs_a_gateway_and_no_more_until_it_is_replaced() {
    let data = tempdir().unwrap();
    let serve = |admin: &str, gateway: &str| {
        Run::serve(data.path(), |command| {
            command.env("MEMDECK_ADMIN_TOKEN", admin).env("MEMDECK_GATEWAY_TOKEN", gateway)
        })
    };
    serve("token-a", "token-a").fails_with("must differ");
    for (admin, gateway, unknown) in [
        ("token-a", "token-b", "token-c"),
        ("token-a", "token-c", "token-b"),
        ("token-c", "token-a", "token-b"),
    ] {
        let mut run = serve(admin, gateway);
        let api = run.api().await;
        let tokens = api.with_token(Some(admin)).items("/tokens").await;
        let roles: Vec<_> = tokens.iter().map(|token| token["role"].text()).collect();
        assert_eq!(roles, ["admin", "gateway"]);
        assert_eq!(api.with_token(Some(gateway)).get("/tokens").await.status, 403);
        assert_eq!(api.with_token(Some(unknown)).get("/tokens").await.status, 401);
        let identity = json!({"id": "edge", "name": "edge", "version": "1", "address": ""});
        let position = first_position(identity, true);
        api.with_token(Some(gateway)).post("/gateway/follow", position).await.expect(200);
        assert!(run.stop(Signal::SIGTERM).success() && !run.output().contains(gateway));
    }
}

#[tokio::test]
async fn a_start_that_cannot_work_names_its_cause() {
    let (first, data) = (Memdeck::start().await, tempdir().unwrap());
    Run::serve(&first.launch.data_dir(), |command| command).fails_with("another Memdeck is using");

    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let taken = taken.local_addr().unwrap().to_string();
    let closed = format!("postgres://me:hunter2@127.0.0.1:{}/db", free_port().unwrap());
    let file = data.path().join("file");
    fs::write(&file, "").unwrap();
    let file = file.to_str().unwrap();
    for (flags, words) in [
        (vec!["--listen", &taken], format!("cannot listen on {taken}")),
        (vec!["--gateway-listen", &taken], format!("cannot listen on {taken}")),
        (vec!["--listen", "8080"], "write an address and a port".into()),
        (vec!["--data-dir", file], "cannot write to the data folder".into()),
        (vec!["--database-url", "mysql://me:hunter2@db/x"], "must start with postgres://".into()),
        (vec!["--database-url", "postgres://me:hunter2@db:port/x"], "cannot be read".into()),
        (vec!["--database-url", &closed], "cannot connect to Postgres".into()),
        (vec!["--gateway-threads", "0"], "a number from 1".into()),
        (vec!["--gateway-tls-required"], "without a certificate".into()),
        (vec!["--gateway-tls-cert", file, "--gateway-tls-key", file], file.into()),
    ] {
        let run = Run::serve(data.path(), |command| {
            command.env("DATABASE_URL", first.postgres.url()).args(flags)
        });
        assert!(!run.fails_with(&words).contains("hunter2"));
    }
    let run = Run::serve(data.path(), |command| {
        command.env("MEMDECK_ADMIN_PASSWORD", OsStr::from_bytes(b"hunter2-in-latin-\xe9"));
        command.env("DATABASE_URL", first.postgres.url())
    });
    assert!(!run.fails_with("MEMDECK_ADMIN_PASSWORD is not UTF-8").contains("hunter2"));
    assert_eq!(first.api.items("/consoles").await.len(), 1, "it never joined the consoles");
}

#[tokio::test]
async fn a_client_that_never_finishes_its_request_holds_up_nothing() {
    let mut memdeck = Memdeck::start().await;
    let connect = || TcpStream::connect(("127.0.0.1", memdeck.launch.console_port)).unwrap();
    let (mut slow, mut endless) = (connect(), connect());
    slow.write_all(b"GET /healthz HTTP/1.1\r\nHost: ").unwrap();

    // The refusal may come, and close the connection, before all of this is sent.
    let _ = endless.write_all(format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(200_000)).as_bytes());
    let mut answer = [0; 12];
    endless.set_read_timeout(Some(PATIENCE)).unwrap();
    endless.read_exact(&mut answer).unwrap();
    assert_eq!(&answer, b"HTTP/1.1 431");

    assert_eq!(memdeck.api.status_of("/healthz").await, 200);
    memdeck.process.signal(Signal::SIGTERM);
    assert!(memdeck.process.wait(PATIENCE).unwrap().success());
}
