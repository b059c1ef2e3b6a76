//! Each program here uses most of a real client library, and prints what it gets. It must print the
//! same through a gateway as it does on a bare memcached.
//!
//! A program takes a port, `text` or `binary`, and for the shared port a bucket's name and secret.

use std::process::Command;

use memdeck_local::Memcached;

use crate::rig::{Rig, SHOP};

fn compare(program: &[&str], protocols: &[&str]) {
    let run = |port: u16, protocol: &str, login: &[&str]| {
        let output = Command::new(program[0])
            .current_dir(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/gateway/clients"))
            .args(&program[1..])
            .args([&port.to_string(), protocol])
            .args(login)
            .output()
            .unwrap_or_else(|error| panic!("{}: {error}. ./x test installs it", program[0]));
        let printed = String::from_utf8_lossy(&output.stdout).into_owned();
        assert!(output.status.success(), "{printed}{}", String::from_utf8_lossy(&output.stderr));
        assert!(printed.ends_with("done\n"), "{printed}");
        printed
    };
    for protocol in protocols {
        let bare = Memcached::start().unwrap();
        let expected = run(bare.port(), protocol, &[]);
        let spread = Rig::start(3);
        assert_eq!(run(spread.port(SHOP), protocol, &[]), expected, "{protocol}, on three nodes");
        // Of these libraries, only the binary ones can log in by themselves.
        let copied = Rig::start(2).replicated();
        let got = match *protocol {
            "binary" => run(copied.config.listen.port(), protocol, &["shop", "shop-secret"]),
            _ => run(copied.port(SHOP), protocol, &[]),
        };
        assert_eq!(got, expected, "{protocol}, with two copies");
    }
}

#[test]
fn pymemcache_notices_no_difference() {
    compare(&["/usr/bin/python3", "tour.py"], &["text"]);
}

#[test]
fn php_memcached_notices_no_difference() {
    compare(&["php", "tour.php"], &["text", "binary"]);
}

#[test]
fn dalli_notices_no_difference() {
    compare(&["ruby", "tour.rb"], &["binary"]);
}

#[test]
fn spymemcached_notices_no_difference() {
    let library = "/usr/share/java/spymemcached.jar";
    compare(&["java", "-XX:TieredStopAtLevel=1", "-cp", library, "Tour.java"], &["binary"]);
}
