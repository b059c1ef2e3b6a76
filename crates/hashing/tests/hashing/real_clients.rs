//! Fills servers through the real client or proxy of a scheme. The server's tests use it too.

use std::{
    fs,
    io::{BufRead, BufReader, Write},
    net::TcpStream,
    process::Command,
    time::{Duration, Instant},
};

use memdeck_local::{Port, Process, Signal, find_program};

/// A server as a client is given it: host, port, weight, and twemproxy's name for it, or "".
pub type ClientServer<'a> = (&'a str, u16, u32, &'a str);

/// Each script takes a file of keys, the scheme, the key prefix, and `host:port:weight` for each
/// server. It sets every key to `v`.
const PHP: &str = r#"<?php
[, $file, $scheme, $prefix] = $argv;
[, $distribution, $hash] = explode('-', "$scheme-");
$client = new Memcached();
if ($distribution == 'ketama') $client->setOption(Memcached::OPT_LIBKETAMA_COMPATIBLE, true);
if ($distribution == 'consistent') $client->setOption(Memcached::OPT_DISTRIBUTION, Memcached::DISTRIBUTION_CONSISTENT);
$hashes = ['one_at_a_time', 'md5', 'crc32', 'fnv1_64', 'fnv1a_64', 'fnv1_32', 'fnv1a_32', 'hsieh', 'murmur', 'jenkins', 'murmur3'];
if ($hash) $client->setOption(Memcached::OPT_HASH, array_search($hash, $hashes)) or exit(2);
if ($prefix) $client->setOption(Memcached::OPT_PREFIX_KEY, $prefix);
$client->setOption(Memcached::OPT_BINARY_PROTOCOL, true);
$client->setOption(Memcached::OPT_TCP_NODELAY, true);
foreach (array_slice($argv, 4) as $server) $client->addServer(...explode(':', $server));
foreach (file($file, FILE_IGNORE_NEW_LINES) as $key) $client->set($key, 'v') or exit(3);
"#;

const PYTHON: &str = r#"
import sys
file, scheme, prefix, *servers = sys.argv[1:]
servers = [server.split(':') for server in servers]
if scheme == 'python-memcached':
    import memcache
    client = memcache.Client([(f'{host}:{port}', int(weight)) for host, port, weight in servers])
else:
    from pymemcache.client.hash import HashClient
    client = HashClient([(host, int(port)) for host, port, _ in servers], key_prefix=prefix.encode(),
                        allow_unicode_keys=True, default_noreply=False)
for key in open(file, 'rb').read().split():
    assert client.set(key if scheme == 'pymemcache-bytes' else key.decode(), b'v')
"#;

const RUBY: &str = r"
require 'dalli'
client = Dalli::Client.new(ARGV.drop(3), socket_timeout: 30)
File.readlines(ARGV[0], chomp: true, encoding: 'UTF-8').each { |key| client.set(key, 'v', 0, raw: true) or exit 3 }
";

const JAVA: &str = r#"
import java.nio.file.*;
import java.util.*;
import net.spy.memcached.*;
public class Fill {
    public static void main(String[] args) throws Exception {
        var servers = Arrays.stream(args).skip(3).map(it -> it.replaceAll(":\\d+$", "")).toList();
        var factory = args[1].endsWith("ketama") ? new KetamaConnectionFactory() : new DefaultConnectionFactory();
        var client = new MemcachedClient(factory, AddrUtil.getAddresses(servers));
        // It sends the keys of a server that it has yet to connect to elsewhere.
        while (client.getAvailableServers().size() < servers.size()) Thread.sleep(10);
        for (String key : Files.readAllLines(Path.of(args[0]))) if (!client.set(key, 0, "v").get()) System.exit(3);
        System.exit(0);
    }
}
"#;

const GO: &str = r#"package main
import ("os"; "strconv"; "strings"; "time"; "github.com/bradfitz/gomemcache/memcache")
func main() {
    var servers []string
    for _, server := range os.Args[4:] {
        at := strings.LastIndex(server, ":")
        for weight, _ := strconv.Atoi(server[at+1:]); weight > 0; weight-- { servers = append(servers, server[:at]) }
    }
    client := memcache.New(servers...)
    client.Timeout = 30 * time.Second
    keys, _ := os.ReadFile(os.Args[1])
    for _, key := range strings.Fields(string(keys)) {
        if err := client.Set(&memcache.Item{Key: key, Value: []byte("v")}); err != nil { panic(err) }
    }
}
"#;

/// Keys of many lengths, with hash tags, quotes and, where the client takes them, bytes over 127.
pub fn varied_keys(scheme: &str, count: usize) -> Vec<String> {
    let key = |n: usize| match n % 6 {
        0 => format!("user:{n}:profile"),
        1 => format!("{n}{}", "x".repeat(n % 41)),
        2 => format!("cart{{{}}}:{n}", n * 7919 % 1009),
        3 if scheme != "gomemcache" => format!("größe/{n}/日本{}", "é".repeat(n % 5)),
        4 => format!("it's\\{n}{}", if n.is_multiple_of(4) { "\"" } else { "" }),
        _ => format!("{{}}{:x}}}{{", n * 2_654_435_761),
    };
    (0..count).map(key).collect()
}

/// twemproxy's file for `scheme`.
pub fn twemproxy_file(scheme: &str, servers: &[ClientServer], listen: u16) -> String {
    let (name, tag) = scheme.split_once("+hash_tag=").unwrap_or((scheme, ""));
    let [_, distribution, hash] = name.split('-').collect::<Vec<_>>()[..] else { panic!("{name}") };
    let mut file = format!(
        "web:\n  listen: 127.0.0.1:{listen}\n  hash: {hash}\n  distribution: {distribution}\n"
    );
    if !tag.is_empty() {
        file += &format!("  hash_tag: \"{tag}\"\n");
    }
    file += "  servers:\n";
    for (host, port, weight, name) in servers {
        file += format!("    - {host}:{port}:{weight} {name}").trim_end();
        file += "\n";
    }
    file
}

/// Sets each key to `v`. With `+key_prefix=`, the stored keys begin with that.
pub fn fill(scheme: &str, servers: &[ClientServer], keys: &[String]) {
    let folder = tempfile::tempdir().expect("a folder");
    let write = |name: &str, text: &str| {
        fs::write(folder.path().join(name), text).expect("a file");
        folder.path().join(name)
    };
    if scheme.starts_with("twemproxy") {
        let [listen, stats] = [(); 2].map(|()| Port::any().expect("a port"));
        let mut command = Command::new(find_program("nutcracker").expect("nutcracker"));
        command.arg("-c").arg(write("pool.yml", &twemproxy_file(scheme, servers, listen.number())));
        command.args(["-a", "127.0.0.1", "-s", &stats.number().to_string(), "-o", "/dev/null"]);
        let _proxy = Process::spawn(&mut command, Signal::SIGKILL).expect("nutcracker");
        return fill_port(listen.number(), keys);
    }
    let (name, prefix) = scheme.split_once("+key_prefix=").unwrap_or((scheme, ""));
    let (program, file, script): (&[&str], _, _) = match name.split('-').next() {
        Some("libmemcached") => (&["php"], "fill.php", PHP),
        Some("pymemcache" | "python") => (&["/usr/bin/python3"], "fill.py", PYTHON),
        Some("dalli") => (&["ruby"], "fill.rb", RUBY),
        Some("spymemcached") => {
            (&["java", "-cp", "/usr/share/java/spymemcached.jar"], "Fill.java", JAVA)
        }
        Some("gomemcache") => (&["go", "run"], "fill.go", GO),
        _ => panic!("{scheme} has no client"),
    };
    let mut command = Command::new("timeout");
    command.arg("300").args(program).arg(write(file, script));
    command.arg(write("keys", &keys.join("\n"))).args([name, prefix]);
    command.args(servers.iter().map(|(host, port, weight, _)| format!("{host}:{port}:{weight}")));
    command.envs([("GO111MODULE", "off"), ("GOPATH", "/usr/share/gocode"), ("CGO_ENABLED", "0")]);
    let output = command.env("GOCACHE", folder.path().join("go")).output().expect("timeout");
    assert!(output.status.success(), "{scheme}: {output:?}");
}

fn fill_port(port: u16, keys: &[String]) {
    let deadline = Instant::now() + Duration::from_secs(30);
    let mut stream = loop {
        match TcpStream::connect(("127.0.0.1", port)) {
            Ok(stream) => break stream,
            Err(error) => assert!(Instant::now() < deadline, "twemproxy does not start: {error}"),
        }
        std::thread::sleep(Duration::from_millis(5));
    };
    stream.set_read_timeout(Some(Duration::from_secs(30))).expect("a timeout");
    let sets: String = keys.iter().map(|key| format!("set {key} 0 0 1\r\nv\r\n")).collect();
    stream.write_all(sets.as_bytes()).expect("twemproxy reads");
    let replies = BufReader::new(stream).lines().take(keys.len()).map_while(Result::ok);
    assert_eq!(replies.filter(|reply| reply == "STORED").count(), keys.len());
}
