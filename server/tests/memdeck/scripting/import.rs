//! Importing a list of nodes through the REST API.

use std::{io::ErrorKind, net::TcpListener};

use base64::{Engine, prelude::BASE64_STANDARD};

use crate::prelude::*;

const PREVIEWS: &str = "/clusters/default/import-previews";
const IMPORTS: &str = "/clusters/default/imports";

fn column(rows: &Value, field: &str) -> Value {
    rows.list().iter().map(|row| row[field].clone()).collect()
}

#[tokio::test]
async fn a_spreadsheets_file_is_previewed_and_added_in_one_rebalance() {
    let (memdeck, old) = Memdeck::with_nodes(1).await;
    let (api, shop) = (&memdeck.api, memdeck.create_bucket("shop").await);
    let mut client = shop.client();
    client.set_many("k", 100, "v");
    let new = [(); 2].map(|()| Memcached::start().unwrap());
    let [old, a, b] = [&old[0], &new[0], &new[1]].map(|node| node.address().replace(':', ";"));
    let text = format!(
        "\u{feff}Cache nodes;;\r\n\r\nHOST;Port;Zone;Weight\r\n{old};;\r\n# new\r\n{a};Zürich;2\r\n;;;\r\n{b};;\r\n{b};;\r\n"
    );
    let file: Vec<u8> = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
    let import = json!({"file_base64": BASE64_STANDARD.encode(file)});

    let preview = api.post(PREVIEWS, import.clone()).await.expect(200);
    assert_eq!(column(&preview["rows"], "line"), json!([4, 6, 8, 9]));
    let expected = json!(["skipped", "ready", "ready", "skipped"]);
    assert_eq!(column(&preview["rows"], "verdict"), expected);
    assert!(preview["rows"][1]["facts"]["version"].text().starts_with("1."));
    assert_eq!(api.items(NODES).await.len(), 1);

    let imported = api.begin(IMPORTS, import.clone()).await;
    assert_eq!(imported["added"], json!([2, 3]));
    memdeck.await_operation(&imported).await;
    assert_eq!(api.items(OPERATIONS).await.len(), 2);
    let node = api.read("/nodes/2").await;
    assert_fields(&node, json!({"zone": "Zürich", "weight": 2}));
    assert_eq!(client.count_hits("k", 100), 100);

    let again = api.begin(IMPORTS, import).await;
    assert_eq!(again, json!({"operation_id": null, "added": []}));
}

#[tokio::test]
async fn a_bad_row_is_told_by_its_line_and_nothing_is_added() {
    let memdeck = Memdeck::start().await;
    let port = free_port().unwrap();
    let listen = format!("127.0.0.2:{port},127.0.0.3:{port}");
    let _twice = node_with(&["-l", &listen]);
    let good = Memcached::start().unwrap();
    let (good, closed) = (good.address(), free_port().unwrap());
    for (row, cause) in [
        (format!("127.0.0.1:{closed},,"), "Line 4: "),
        ("127.0.0.1:99999,,".to_owned(), "Line 4: The port"),
        (format!("127.0.0.3:{port},,"), "are the same server"),
        (format!("{good},,0"), "Line 4: The weight does not fit"),
        (format!("{good},One,"), "Line 4: The node on line 2 has the same name"),
        (format!("127.0.0.2:{port},two,"), "Line 4: Line 2 has it with other settings"),
    ] {
        let import =
            json!({"text": format!("address,name,weight\n127.0.0.2:{port},one,\n\n{row}")});
        let preview = memdeck.api.post(PREVIEWS, import.clone()).await.expect(200);
        assert_eq!(column(&preview["rows"], "verdict"), json!(["ready", "refused"]), "{row}");
        memdeck.api.post(IMPORTS, import).await.refused(422, "text", cause);
    }
    for (import, field, cause) in [
        (json!({}), "text", "empty"),
        (json!({"file_base64": "?"}), "file_base64", "base64"),
        (json!({"text": good, "file_base64": "YQ=="}), "text", "not both"),
        (json!({"text": "#".repeat(140_000)}), "text", "128 KB"),
    ] {
        memdeck.api.post(IMPORTS, import).await.refused(422, field, cause);
    }
    assert!(memdeck.api.items(NODES).await.is_empty());
    assert!(memdeck.api.items(OPERATIONS).await.is_empty());
}

#[tokio::test]
async fn nothing_is_dialled_while_a_row_is_refused() {
    let (memdeck, nodes) = Memdeck::with_nodes(1).await;
    let shell = Shell::of(&memdeck);
    shell.run("cluster add eu");
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let unused = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let at = listener.local_addr().unwrap();
    for (text, cause) in [
        (format!("CACHES = {{\n 'default': {{\n  'LOCATION': '{at}',\n }}\n}}"), "not a node list"),
        (format!("pools{{ main = {{ backends = {{ \"{at}\" }} }} }}"), "not a node list"),
        (format!("[memcached:children]\n{at}"), "not a node list"),
        (format!("{at}\n127.0.0.1:99999"), "Line 2: The port"),
        (format!("{at}:1\n{}:0", unused.local_addr().unwrap()), "Line 2: The weight"),
        (format!("{at}\n{}", nodes[0].address()), "Line 2: That server is already the node"),
    ] {
        shell.write("nodes", text);
        shell.fails(2, "node import nodes --cluster eu", cause);
    }
    let (table, _) = shell.exits(2, "node import nodes --cluster eu --dry-run");
    assert_row(&table, &format!("1 {at} – – – not probed"));
    let import = json!({"text": format!("{at}\n127.0.0.1:0")});
    memdeck.api.post(IMPORTS, import).await.refused(422, "text", "Line 2");
    assert_eq!(listener.accept().unwrap_err().kind(), ErrorKind::WouldBlock);

    // The listener would have noticed.
    shell.write("nodes", at.to_string());
    shell.exits(2, "node import nodes");
    listener.accept().unwrap();
}
