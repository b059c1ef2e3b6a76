//! However a list is saved, it gives the same nodes.

use memdeck_inventory::{ListedNode, decode, read};
use proptest::{prelude::*, sample::select, test_runner::RngSeed};

use crate::formats::{MCROUTER, TWEMPROXY};

const ENCODINGS: [&str; 7] = ["utf-8", "utf-8 mark", "le", "le mark", "be", "be mark", "1252"];

fn save(text: &str, encoding: &str, line_end: &str) -> Vec<u8> {
    let mark = if encoding.ends_with("mark") { "\u{feff}" } else { "" };
    let text = format!("{mark}{}", text.replace('\n', line_end));
    match &encoding[..2] {
        "le" => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        "be" => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        "12" => encoding_rs::WINDOWS_1252.encode(&text).0.into_owned(),
        _ => text.into_bytes(),
    }
}

fn nodes_in(file: &[u8]) -> Vec<(u32, ListedNode)> {
    let inventory = read(&decode(file, None).unwrap().text, None).unwrap();
    inventory.rows.into_iter().map(|row| (row.line, row.node.unwrap())).collect()
}

#[test]
fn a_code_page_is_guessed_and_said_or_else_given() {
    let file = encoding_rs::WINDOWS_1251.encode("address,zone\na,Новосибирск").0;
    let guess = decode(&file, None).unwrap();
    assert_eq!(guess.guessed, Some("windows-1251"));
    assert!(guess.text.ends_with("Новосибирск"));
    let given = decode(b"\xb3\xf3d\x9f", Some("windows-1250")).unwrap();
    assert_eq!((given.text.as_str(), given.guessed), ("łódź", None));
    for (file, encoding, cause) in [
        (&b"PK\x03\x04"[..], None, "Save it as CSV"),
        (b"\xef\xbb\xbfa\n\xff", None, "Line 2: This is not UTF-8"),
        (b"a", Some("ebcdic"), "unknown"),
    ] {
        assert!(decode(file, encoding).unwrap_err().message.contains(cause), "{cause}");
    }
}

#[test]
fn a_proxys_file_reads_the_same_in_every_encoding() {
    for text in [TWEMPROXY, MCROUTER, "a:1 b:2\nc:3"] {
        for (encoding, end) in ENCODINGS.iter().flat_map(|e| ["\n", "\r\n", "\r"].map(|n| (e, n))) {
            assert_eq!(nodes_in(&save(text, encoding, end)), nodes_in(text.as_bytes()));
        }
    }
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 300, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Default::default()
    })]

    #[test]
    fn a_table_gives_its_nodes_and_their_lines_however_it_is_saved(
        nodes in prop::collection::vec(
            ("[a-z]{1,6}[0-9]", 1..=u16::MAX, select(&["Zürich", "eu 1", "a,b;c", "\"q\""]), 0..5usize),
            1..6,
        ),
        title in select(&["", "Cache nodes\n", "Host list, \"May\";;\n\n", "# address,port\n"]),
        separator in select(&[",", ";", "\t", "|"]),
        (split, capitals, padding) in (any::<bool>(), any::<bool>(), select(&["", " "])),
        (encoding, line_end) in (select(&ENCODINGS), select(&["\n", "\r\n", "\r"])),
    ) {
        let gap = format!("{separator}{padding}");
        let header = if split { format!("host{gap}port{gap}zone") } else { format!("address{gap}zone") };
        let mut text = format!("{title}{}\n", if capitals { header.to_uppercase() } else { header });
        let mut expected: Vec<(u32, ListedNode)> = Vec::new();
        for (host, port, zone, filler) in nodes {
            text += ["", "\n", "# a,\"b\n", &format!("{gap}{gap}\n"), "  // c\n \n"][filler];
            let address = format!("{host}:{port}").parse().unwrap();
            let host = if capitals { host.to_uppercase() } else { host };
            let typed_host = host.trim_matches(['[', ']']).to_owned();
            let node = ListedNode { address, typed_host, name: None, zone: Some(zone.into()), weight: None, tls: false };
            expected.push((text.lines().count() as u32 + 1, node));
            let between = if split { &gap } else { ":" };
            text += &format!("{host}{between}{port}{gap}\"{}\"\n", zone.replace('"', "\"\""));
        }
        prop_assert_eq!(nodes_in(&save(&text, encoding, line_end)), expected);
    }

    #[test]
    fn a_damaged_file_is_read_or_refused_and_its_lines_exist(
        text in select(&[TWEMPROXY, MCROUTER, "t\nhost;port;zone\na;1;\"z\"\n#\nb;2;y", "a:1, [::1]:2\nb"]),
        damage in prop::collection::vec((any::<usize>(), select(&b"\0\t\n\r \"#&*,/:;[\\]{}\xc3\xff"[..])), 1..8),
    ) {
        let mut file = text.as_bytes().to_vec();
        for (at, byte) in damage {
            file[at % text.len()] = byte;
        }
        let lines = file.iter().filter(|byte| b"\r\n".contains(byte)).count() as u32 + 2;
        match decode(&file, None).and_then(|decoded| read(&decoded.text, None)) {
            Ok(inventory) => prop_assert!(inventory.rows.iter().all(|row| (1..=lines).contains(&row.line))),
            Err(problem) => prop_assert_eq!(problem.field.as_deref(), Some("text")),
        }
    }
}
