//! A Unix socket for each bucket.

use std::{
    fs,
    os::unix::{
        fs::{PermissionsExt, symlink},
        net::UnixListener,
    },
    path::Path,
    process::Command,
};

use memdeck_gateway::SocketDirConfig;
use memdeck_local::Authority;
use memdeck_model::names::BucketId;
use tempfile::{TempDir, tempdir};

use crate::{
    rig::{BLOG, Client, Rig, SHOP, eventually},
    tls::tls_files,
};

pub fn sockets_in(path: &Path) -> Option<SocketDirConfig> {
    Some(SocketDirConfig { path: path.into(), mode: 0o660, buckets: Vec::new() })
}

fn with_sockets() -> (Rig, TempDir) {
    let folder = tempdir().unwrap();
    (Rig::with(1, |config| config.sockets = sockets_in(folder.path())), folder)
}

pub fn files(folder: &Path) -> Vec<String> {
    let name = |entry: std::io::Result<fs::DirEntry>| entry.unwrap().file_name().into_string();
    let mut names: Vec<_> = fs::read_dir(folder).unwrap().flat_map(name).collect();
    names.sort();
    names
}

#[test]
fn real_clients_use_a_socket_with_no_login_even_where_ports_require_tls() {
    let (folder, authority) = (tempdir().unwrap(), Authority::create().unwrap());
    let path = folder.path().join("made/here/shop.sock");
    let _rig = Rig::with(1, |config| {
        config.sockets = sockets_in(path.parent().unwrap());
        config.tls = Some(tls_files(&authority, true));
    });
    assert_eq!(fs::metadata(&path).unwrap().permissions().mode() & 0o777, 0o660);
    Client::of_socket(&path).set("k", "v");
    for program in [["/usr/bin/python3", "unix.py"], ["php", "unix.php"], ["ruby", "unix.rb"]] {
        let mut command = Command::new(program[0]);
        command.current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway/clients"));
        let output = command.arg(program[1]).arg(&path).output().unwrap();
        assert_eq!(output.stdout, b"v 2\n", "{}", String::from_utf8_lossy(&output.stderr));
    }
}

#[test]
fn a_socket_leads_to_its_bucket_alone_and_obeys_its_networks_and_limits() {
    let (rig, folder) = with_sockets();
    let open = |name: &str| Client::of_socket(&folder.path().join(format!("{name}.sock")));
    let mut shop = open("shop");
    assert_eq!(shop.log_in("shop", "shop-secret"), "STORED\r\n");
    assert_eq!(shop.set("k", "v").get("auth"), None);
    assert_eq!((rig.client(SHOP).get("k").as_deref(), open("blog").get("k")), (Some("v"), None));
    let mut intruder = open("blog");
    assert!(intruder.log_in("shop", "shop-secret").starts_with("CLIENT_ERROR"));
    intruder.expect_end();

    rig.console.change(|it| it.buckets[SHOP].networks = vec!["10.0.0.0/8".parse().unwrap()]);
    shop.expect_end();
    open("shop").expect("CLIENT_ERROR this address may not use this port\r\n").expect_end();
    rig.console.change(|it| it.buckets[SHOP].networks.push("127.0.0.1/32".parse().unwrap()));
    assert_eq!(open("shop").get("k").unwrap(), "v");

    rig.console.change(|it| it.buckets[BLOG].limits.connections = Some(0));
    assert!(open("blog").line().contains("onnections"));
}

#[test]
fn sockets_follow_buckets_as_they_come_go_and_are_renamed() {
    let (mut rig, folder) = with_sockets();
    let open = |name: &str| Client::of_socket(&folder.path().join(format!("{name}.sock")));
    let (mut shop, mut blog) = (open("shop"), open("blog"));
    shop.set("who", "shop");
    blog.set("who", "blog");
    rig.console.change(|snapshot| {
        snapshot.buckets[SHOP].name = "blog".into();
        snapshot.buckets[BLOG].name = "news".into();
    });
    assert_eq!(files(folder.path()), ["blog.sock", "news.sock"]);
    assert_eq!([open("blog").get("who").unwrap(), shop.get("who").unwrap()], ["shop", "shop"]);

    rig.console.change(|snapshot| {
        snapshot.buckets[BLOG].id = BucketId(3);
        snapshot.buckets[BLOG].namespace += 1;
        snapshot.buckets.remove(snapshot.buckets[SHOP].id);
    });
    assert_eq!(files(folder.path()), ["news.sock"]);
    [shop, blog].iter_mut().for_each(Client::expect_end);
    assert_eq!(open("news").get("who"), None);
    eventually("it is reported", || {
        rig.console.load().socket_dir.as_deref() == folder.path().to_str()
    });

    rig.stop_gateway();
    assert_eq!(files(folder.path()), [""; 0]);
    rig.config.sockets.as_mut().unwrap().buckets = vec!["other".into()];
    let _gateway = rig.console.start_gateway(&rig.config);
    assert_eq!(files(folder.path()), [""; 0]);
    rig.console.change(|snapshot| snapshot.buckets[0].name = "other".into());
    assert_eq!(files(folder.path()), ["other.sock"]);
}

#[test]
fn only_sockets_that_nobody_listens_on_are_replaced() {
    let folder = tempdir().unwrap();
    let path = |name: &str| folder.path().join(name);
    ["shop.sock", "deleted.sock"].iter().for_each(|it| drop(UnixListener::bind(path(it)).unwrap()));
    let stranger = UnixListener::bind(path("blog.sock")).unwrap();
    fs::write(path("notes.sock"), "mine").unwrap();
    symlink(path("notes.sock"), path("link.sock")).unwrap();
    // A program that another test is starting may hold a copy of a listener for a moment.
    eventually("they are stale", || {
        let connects = |name: &&str| std::os::unix::net::UnixStream::connect(path(name)).is_ok();
        !["shop.sock", "deleted.sock"].iter().any(connects)
    });
    let rig = Rig::with(1, |config| config.sockets = sockets_in(folder.path()));
    Client::of_socket(&path("shop.sock")).set("k", "v");
    assert_eq!(files(folder.path()), ["blog.sock", "link.sock", "notes.sock", "shop.sock"]);
    rig.console.await_problem("another process listens there");

    drop(stranger);
    eventually("the name is free", || rig.console.position().problems.is_empty());
    Client::of_socket(&path("blog.sock")).set("k", "v");
    for name in ["notes", "link"] {
        rig.console.change(|snapshot| snapshot.buckets[BLOG].name = name.into());
        rig.console.await_problem(&format!("The bucket {name} has no socket"));
    }
    assert_eq!(fs::read_to_string(path("link.sock")).unwrap(), "mine");
}

#[test]
fn names_and_paths_that_fit_no_socket_are_named() {
    let outer = tempdir().unwrap();
    let folder = outer.path().join("f".repeat(90 - outer.path().as_os_str().len()));
    let mut rig = Rig::with(1, |config| config.sockets = sockets_in(&folder));
    let long = "n".repeat(64);
    for (name, words) in [("../up", "cannot be that of a file"), (&long, "too long")] {
        rig.console.change(|snapshot| snapshot.buckets[BLOG].name = name.into());
        rig.console.await_problem(words);
        assert_eq!((files(&folder), files(outer.path()).len()), (vec!["shop.sock".into()], 1));
    }

    rig.stop_gateway();
    fs::write(outer.path().join("file"), "").unwrap();
    for (path, words) in [(folder.join(long), "too long"), (outer.path().join("file"), "exists")] {
        rig.config.sockets = sockets_in(&path);
        let message = rig.console.try_to_start(&rig.config).err().unwrap().to_string();
        assert!(message.contains("cannot keep sockets") && message.contains(words), "{message}");
    }
}

#[test]
fn a_misspelt_bucket_is_named() {
    let folder = tempdir().unwrap();
    let buckets = vec!["shop".into(), "shpo".into()];
    let sockets = sockets_in(folder.path()).map(|it| SocketDirConfig { buckets, ..it });
    let rig = Rig::with(1, |config| config.sockets = sockets);
    rig.console.await_problem("It is to have a socket for shpo");
    assert_eq!(files(folder.path()), ["shop.sock"]);
}
