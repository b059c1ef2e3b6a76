//! Each scheme's real client fills three servers, and every key has to be found.

use std::{
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    process::Command,
};

use memdeck_hashing::{Hashing, HashingHint, KeySighting, ServerSpelling, detect};
use memdeck_local::Memcached;

use crate::{
    real_clients::{ClientServer, fill, varied_keys},
    routing,
};

const EVEN: [u32; 3] = [1, 1, 1];
const UNEVEN: [u32; 3] = [3, 1, 7];

struct FilledPool([Memcached; 3]);

impl FilledPool {
    fn start() -> Self {
        Self([(); 3].map(|()| Memcached::start().expect("memcached")))
    }

    /// Where each of `keys` is. It empties the servers.
    fn take(&self, keys: &[String], prefix: &str) -> Vec<KeySighting> {
        let mut found = Vec::new();
        for (index, server) in self.0.iter().enumerate() {
            let mut stream = TcpStream::connect(server.address()).expect("memcached");
            let deletes: String =
                keys.iter().map(|it| format!("delete {prefix}{it}\r\n")).collect();
            stream.write_all(deletes.as_bytes()).expect("memcached");
            for (key, reply) in keys.iter().zip(BufReader::new(stream).lines()) {
                if reply.expect("a reply") == "DELETED" {
                    found.push((format!("{prefix}{key}").into_bytes(), index));
                }
            }
        }
        assert_eq!(found.len(), keys.len());
        found
    }

    /// Gives what was detected, once that and `scheme` have each found every key.
    fn check(&self, scheme: &str, host: &str, weights: [u32; 3], names: [&str; 3]) -> String {
        let servers: Vec<ClientServer> =
            (0..3).map(|at| (host, self.0[at].port(), weights[at], names[at])).collect();
        let keys = varied_keys(scheme, 900);
        fill(scheme, &servers, &keys);
        let sample = self.take(&keys, scheme.split_once("+key_prefix=").map_or("", |it| it.1));
        let spell = |(host, port, weight, name): &ClientServer| ServerSpelling {
            host: host.to_string(),
            port: Some(*port),
            name: Some(name.to_string()).filter(|name| !name.is_empty()),
            ip: (*host == "localhost").then(|| "127.0.0.1".to_owned()),
            weight: *weight,
        };
        let spellings: Vec<_> = servers.iter().map(spell).collect();
        let mut named = String::new();
        for hint in [HashingHint::Stated(scheme.parse().expect(scheme)), HashingHint::Unknown] {
            let found = detect(&spellings, &sample, "", &hint).expect(scheme);
            let Some(hashing) = &found.hashing else {
                // A hash of 15 bits lies before nearly any ring's first point.
                let is_on_one_server = sample.iter().all(|(_, server)| *server == sample[0].1);
                // With FNV, this ring's points lie in a few heaps, and show too little.
                let is_heaped = scheme.contains("consistent-fnv") && weights == EVEN;
                assert!(
                    (is_on_one_server || is_heaped) && !named.is_empty(),
                    "{scheme} {weights:?}: {found:?}"
                );
                continue;
            };
            let routes = routing(&hashing.to_string(), &found.labels);
            let lost = sample.iter().filter(|(key, at)| routes.server_of(key) != Some(*at));
            assert_eq!((lost.count(), found.matched), (0, 1.0), "{scheme} {weights:?}: {found:?}");
            named = format!("{hashing} {}", found.notes.concat());
        }
        named
    }

    /// It is named, or among those that route the same.
    fn check_named(&self, scheme: &str, weights: [u32; 3]) {
        let named = self.check(scheme, "127.0.0.1", weights, [""; 3]);
        assert!(named.split([' ', ',', '.']).any(|word| word == scheme), "{scheme}: {named}");
    }
}

fn schemes_of(client: &str) -> Vec<String> {
    let tried = Hashing::all().into_iter().filter(Hashing::is_tried);
    tried.map(|it| it.to_string()).filter(|name| name.starts_with(client)).collect()
}

#[test]
fn twemproxy_with_every_hash_and_distribution() {
    let (pool, schemes) = (FilledPool::start(), schemes_of("twemproxy"));
    assert_eq!(schemes.len(), 24);
    for scheme in schemes {
        pool.check_named(&scheme, EVEN);
        pool.check(&format!("{scheme}+hash_tag={{}}"), "127.0.0.1", UNEVEN, ["zz", "alpha", "b"]);
    }
    pool.check_named("twemproxy-ketama-murmur+hash_tag=::", UNEVEN);
}

#[test]
fn php_memcached_with_every_hash_and_distribution() {
    let (pool, schemes) = (FilledPool::start(), schemes_of("libmemcached"));
    assert_eq!(schemes.len(), 30);
    for scheme in schemes {
        pool.check_named(&scheme, EVEN);
        pool.check(&scheme, "127.0.0.1", UNEVEN, [""; 3]);
    }
    pool.check_named("libmemcached-ketama+key_prefix=shop:", EVEN);
}

/// php-memcached names a key's server without connecting. Of 25 equal servers, each has 156 points.
#[test]
fn libmemcached_omits_the_default_port_and_rounds_points_down() {
    let script = "$client = new Memcached();
        $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
        foreach (range(1, 25) as $n) $client->addServer(\"127.0.9.$n\", 11211);
        foreach (range(0, 1999) as $n) echo $client->getServerByKey(\"k$n\")['host'], ' ';";
    let output = Command::new("php").args(["-r", script]).output().unwrap();
    let hosts: Vec<_> = (1..=25).map(|n| format!("127.0.9.{n}")).collect();
    let picked = str::from_utf8(&output.stdout).unwrap().split_whitespace().enumerate();
    let index = |host| hosts.iter().position(|it| it == host).unwrap();
    let sample: Vec<_> =
        picked.map(|(n, host)| (format!("k{n}").into_bytes(), index(host))).collect();
    let spell = |host: &String| ServerSpelling {
        host: host.clone(),
        port: Some(11211),
        weight: 1,
        ..Default::default()
    };
    let servers: Vec<_> = hosts.iter().map(spell).collect();
    let found = detect(&servers, &sample, "", &HashingHint::Unknown).unwrap();
    assert_eq!(found.hashing, Some("libmemcached-ketama".parse().unwrap()), "{found:?}");
    assert_eq!((sample.len(), found.matched, &*found.labels[0].0), (2000, 1.0, "127.0.9.1"));
}

#[test]
fn the_python_clients() {
    let pool = FilledPool::start();
    for scheme in ["pymemcache", "pymemcache-bytes", "pymemcache+key_prefix=shop:"] {
        pool.check_named(scheme, EVEN);
    }
    pool.check_named("python-memcached", EVEN);
    pool.check_named("python-memcached", UNEVEN);
}

#[test]
fn dalli() {
    let pool = FilledPool::start();
    pool.check_named("dalli", EVEN);
    pool.check_named("dalli", UNEVEN);
}

#[test]
fn spymemcached() {
    let pool = FilledPool::start();
    pool.check_named("spymemcached-modula", EVEN);
    pool.check_named("spymemcached-ketama", EVEN);
    let named = pool.check("spymemcached-ketama", "localhost", EVEN, [""; 3]);
    assert_eq!(named, "spymemcached-ketama ");
}

#[test]
fn gomemcache() {
    FilledPool::start().check_named("gomemcache", UNEVEN);
}
