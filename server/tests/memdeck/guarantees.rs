//! The page of guarantees: that the tests named for it exist, and its limits.

use std::{fs, path::Path};

use crate::prelude::*;

fn sources(folder: &Path) -> String {
    let read = |entry: std::io::Result<fs::DirEntry>| match entry.unwrap().path() {
        path if path.is_dir() => sources(&path),
        path if path.extension().is_some_and(|it| it == "rs") => fs::read_to_string(path).unwrap(),
        _ => String::new(),
    };
    fs::read_dir(folder).unwrap().map(read).collect()
}

#[test]
fn every_test_that_is_named_for_a_guarantee_exists() {
    let root = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
    let tests = sources(&root.join("server/tests")) + &sources(&root.join("crates"));
    let page = fs::read_to_string(root.join("docs/reference/guarantee-tests.md")).unwrap();
    let rows = page.lines().filter(|line| line.starts_with('|'));
    let mut names: Vec<&str> = rows.flat_map(|row| row.split('`').skip(1).step_by(2)).collect();
    assert!(!names.is_empty());
    names.retain(|name| !tests.contains(&format!("fn {name}()")));
    assert_eq!(names, [""; 0]);
}

#[tokio::test]
async fn the_node_and_the_gateway_past_the_limit_are_refused() {
    let memdeck = Memdeck::start().await;
    // Refused before any is dialled.
    let add: Vec<_> = (0..501).map(|n| json!({"address": format!("/nonexistent/{n}")})).collect();
    let adding = memdeck.api.post(REBALANCES, json!({"add": add}));
    adding.await.refused(422, "add", "at most 500 nodes");

    let follow = async |number: u32| {
        let gateway =
            json!({"id": format!("g{number}"), "name": "g", "version": "0", "address": ""});
        let position = first_position(gateway, true);
        memdeck.api.post("/gateway/follow", position).await
    };
    // The embedded one is the first.
    for number in 2..=1000 {
        follow(number).await.expect(200);
    }
    follow(1001).await.refused(409, "gateway", "1000 gateways");
}
