//! What each format may hold, and what is wrong in it.

use memdeck_inventory::read;
use memdeck_model::inventory::ImportFormat;

use crate::{assert_rows, rows_of};

pub const TWEMPROXY: &str = "\
# nutcracker.yml
alpha:
  listen: 127.0.0.1:22121
  hash: fnv1a_64
  servers: &shared
   - cache1:11211:1 one
   - '::1:11212:2'
sessions:
  redis: true
  servers:
   - redis1:6379:1
beta:
  Servers:
   - /run/memcached.sock:3 local  # the third
";

pub const MCROUTER: &str = r#"/* two
   pools */ {
	"pools": {
		"A": {"servers":["cache1:11211", // the first
			"[::1]:11212:ascii:ssl",]},
		"B": {"servers": ["unix:/run/memcached.sock:ascii:plain"]}
	},
	"route": "PoolRoute|A", "note": "a \" and // and /* stay"
}"#;

#[test]
fn a_list_is_apart_by_lines_commas_or_spaces() {
    assert_rows(
        "Our nodes:\nCache1, cache2:5;[::1]:6 # old, cache9\n\n- memcached://cache3 ::1\ncache4,7 c:8:2",
        &[
            "2 cache1:11211",
            "2 cache2:5",
            "2 [::1]:6",
            "4 cache3:11211",
            "4 [::1]:11211",
            "5 cache4:7",
            "5 c:8 2",
        ],
    );
    assert_rows(r#"["a:1", "[::1]:2"]"#, &["1 a:1", "1 [::1]:2"]);
    let text = "a:1\nb:99999\n11211\nc:";
    assert_rows(text, &["1 a:1", "2 ! The port", "3 ! “11211”", "4 ! The port"]);
}

#[test]
fn a_table_has_an_address_or_a_host_and_a_port() {
    assert_rows("address\ncache1\ncache2:5", &["2 cache1:11211", "3 cache2:5"]);
    assert_rows(
        "Weight,Host Name,Notes,PORT,name\n2.0,::1,\"a\n# b\",\"11,212\", \"x, y\"\n\n#\nN/A,b,,,",
        &["2 [::1]:11212 x, y 2", "6 b:11211"],
    );
    assert_rows("```csv\naddress\na\n```\n", &["3 a:11211"]);
    assert_rows("HOST    PORT\na       5   # old\nb       6", &["2 a:5", "3 b:6"]);
    assert_rows("| host | port |\n|---|---|\n| a | 5 |\n| host | port |", &["3 a:5"]);
    let text = "Address, zone and more\nsep=;\naddress;zone;name\na;z # old; new";
    assert_rows(text, &["4 a:11211 new z # old"]);
    let text = "host,weight\na,2E+00\nb,1E+02\nTotal,102";
    assert_rows(text, &["2 a:11211 2", "3 ! The weight", "4 ! It reads as a row of totals"]);
    let notes = read("address,rack\na,1", None).unwrap().notes;
    assert_eq!(notes, ["These columns are not used: “rack”."]);
}

#[test]
fn a_bad_row_of_a_table_has_its_line() {
    assert_rows(
        "z:1\nhost;port;weight\n\na;x\n;5\nb:5;6\nc;5;1.000\nd;5;1;more\ne;5;1",
        &[
            "1 ! It stands above",
            "4 ! The port “x”",
            "5 ! It has no address",
            "6 ! It gives two ports",
            "7 ! The weight “1.000”",
            "8 ! It has more cells",
            "9 e:5 1",
        ],
    );
}

#[test]
fn twemproxy_gives_weights_and_names_and_leaves_redis_out() {
    assert_rows(
        TWEMPROXY,
        &["6 cache1:11211 one 1", "7 [::1]:11212 2", "14 /run/memcached.sock local 3"],
    );
    let beta = read(TWEMPROXY, Some("Beta")).unwrap();
    assert_eq!((beta.format, beta.rows.len()), (ImportFormat::Twemproxy, 1));
    assert_eq!(beta.pools, ["alpha", "beta"]);
    assert_eq!(beta.notes, ["The pool “sessions” is Redis, and is left out."]);
    let aliased = format!("{TWEMPROXY}gamma: {{servers: *shared}}");
    assert_eq!(read(&aliased, Some("gamma")).unwrap().rows.len(), 2);
    assert_rows("a:\n\tservers:\n\t\t- b:1:x\n\t\t- c:1", &["3 ! The weight", "4 c:1"]);
}

#[test]
fn mcrouter_may_have_comments_options_and_pools_within_routes() {
    assert_rows(MCROUTER, &["4 cache1:11211", "5 [::1]:11212 tls", "6 /run/memcached.sock"]);
    let inline = r#"{"route": {"pool": {"name": "C", "servers": ["a:1:caret", {}, "b:2"]}},
                     "pools": {"D": {"servers": "@import(d.json)"}}}"#;
    assert_rows(inline, &["1 ! It speaks", "1 ! This server", "1 b:2", "2 ! `servers` is not"]);
    let inventory = read(inline, Some("C")).unwrap();
    assert_eq!((inventory.format, rows_of(&inventory).len()), (ImportFormat::Mcrouter, 3));
}

#[test]
fn what_cannot_be_read_at_all_is_told_why() {
    let many = "a ".repeat(1001);
    let deep = format!("{{\"a\": {}", "[".repeat(50_000));
    for (text, pool, cause) in [
        ("# nothing\n", None, "no memcached node"),
        ("address,name\n", None, "no memcached node"),
        ("address,notes\n\na,\"open\nb,c\n", None, "Line 3: A quote opens"),
        ("host,Host\na,b", None, "Line 1: Two columns"),
        ("{\"pools\": {\n\"A\": ]}", None, "Line 2: This is not JSON"),
        ("a:\n\tlisten: x\n  servers:\n   - b:1", None, "indented with tabs"),
        ("{\"route\": 1}", None, "no memcached pool"),
        (TWEMPROXY, Some("delta"), "pools are “alpha”, “beta”"),
        ("a:1", Some("alpha"), "Leave the pool out"),
        (&many, None, "at most 1000 rows"),
        (&deep, None, "This is not JSON"),
    ] {
        let message = read(text, pool).unwrap_err().message;
        assert!(message.contains(cause), "{message}");
    }
}

#[test]
fn a_program_or_its_settings_are_no_list() {
    let django = "\"\"\"Django settings\"\"\"\nimport os\nSECRET_KEY = 'abc:123'\n\
                  DATABASES = {'default': {\n    'HOST': '',\n    \"HOST\": \"\",\n    'PORT': '',\n}}\n\
                  CACHES = {'default': {'LOCATION': ['a:11211', 'b:11212', 'u:pw@c:11211']}}";
    for (text, cause, nodes) in [
        (django, "Line 3: This looks like a program", "a:11211 b:11212"),
        ("-- routes\npools{ main = { backends = { \"a:11211\" } } }", "Line 2", "a:11211"),
        ("require('routelib')", "Line 1: This looks like a program", ""),
        ("; the cache\n[host]\nserver=a:11211", "Line 2: This looks like an ini", "a:11211"),
        ("[memcached]\ncache1\n[web]\nweb1", "an Ansible inventory", ""),
        ("cache1\n[all:children]\nweb", "Line 2: This looks like an ini", ""),
        ("cache1 ansible_host=127.0.0.1", "a program or its settings", ""),
        ("all:\n  hosts:\n    cache1:\n    web1:", "Line 3: This looks like settings in YAML", ""),
        ("-m 64\n-l 127.0.0.1", "a program's options", ""),
        ("<add address=\"a\" />", "a program or its settings", ""),
    ] {
        let message = read(text, None).unwrap_err().message;
        assert!(message.contains(cause) && message.contains("not a node list"), "{message}");
        assert_eq!(message.split_once("may be nodes: ").map_or("", |(_, found)| found), nodes);
    }
}

#[test]
fn the_words_of_a_sentence_are_no_hosts() {
    assert_rows("Please add a:1", &["1 ! “Please” reads as", "1 ! “add” reads as", "1 a:1"]);
    assert_rows(
        "red, blue # x = y, my nodes\nc1 c2 [fd00::1] /run/a=b",
        &[
            "1 red:11211",
            "1 blue:11211",
            "2 c1:11211",
            "2 c2:11211",
            "2 [fd00::1]:11211",
            "2 /run/a=b",
        ],
    );
}

#[test]
fn a_twemproxy_pool_states_its_hashing_and_hosts_keep_their_spelling() {
    let pool = |settings: &str| {
        let servers = "  servers:\n  - Cache-A.Example:11211:1\n  - 0:0::1:11211:2 b\n";
        read(&format!("web:\n{settings}{servers}"), None).unwrap()
    };
    let stated = |settings| {
        let it = pool(settings).hashing?;
        Some(format!("{} {} {:?} {}", it.hash, it.distribution, it.hash_tag, it.ejects_hosts))
    };
    assert_eq!(stated("  listen: 127.0.0.1:1\n").unwrap(), "fnv1a_64 ketama None false");
    let all = "  hash: md5\n  distribution: modula\n  hash_tag: \"{}\"\n  auto_eject_hosts: true\n";
    assert_eq!(stated(all).unwrap(), "md5 modula Some(\"{}\") true");
    assert_eq!(stated(""), None);
    let hosts: Vec<_> = pool("").rows.into_iter().map(|row| row.node.unwrap().typed_host).collect();
    assert_eq!(hosts, ["Cache-A.Example", "0:0::1"]);
}
