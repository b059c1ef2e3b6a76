//! The API's reference, and the document behind it.

use crate::prelude::*;

/// Every `$ref` within `part`.
fn references<'a>(part: &'a Value, found: &mut Vec<&'a str>) {
    found.extend(part["$ref"].as_str());
    let fields = part.as_object().into_iter().flat_map(|fields| fields.values());
    fields.chain(part.as_array().into_iter().flatten()).for_each(|part| references(part, found));
}

#[tokio::test]
async fn the_console_serves_its_reference_and_all_that_it_refers_to() {
    let memdeck = Memdeck::start().await;
    let fetch = async |path: &str| {
        let answer = memdeck.api.http.get(format!("{}/api/{path}", memdeck.api.base)).send().await;
        answer.unwrap().error_for_status().unwrap().text().await.unwrap()
    };
    let page = fetch("docs").await;
    let links: Vec<&str> = page.split('"').filter(|part| part.starts_with("docs/")).collect();
    assert!(links.len() >= 3 && !page.contains("//"), "{page}");
    for link in links {
        assert!(!fetch(link).await.is_empty());
    }
    assert_eq!(memdeck.api.status_of("/api/docs/index.html").await, 404);

    let document: Value = serde_json::from_str(&fetch("docs/openapi.json").await).unwrap();
    assert_eq!(document["info"]["license"]["identifier"], "MIT OR Apache-2.0");
    assert_eq!(document["paths"], memdeck.api.read("/openapi.json").await["paths"]);
    let expected = json!(["info", "warning", "error"]);
    assert_eq!(document["components"]["schemas"]["Severity"]["enum"], expected);
    let needs_body = |path: &str| &document["paths"][path]["post"]["requestBody"]["required"];
    assert_eq!([needs_body("/buckets"), needs_body("/buckets/{name}/secret")], [true, false]);
    let mut found = Vec::new();
    references(&document, &mut found);
    assert!(found.len() > 100);
    found.retain(|reference| document.pointer(&reference[1..]).is_none());
    assert_eq!(found, [""; 0], "these schemas are missing");

    let paths = document["paths"].as_object().unwrap().values();
    let operations = paths.flat_map(|path| path.as_object().unwrap().values());
    let mut ids: Vec<&str> = operations.map(|one| one["operationId"].text()).collect();
    ids.sort_unstable();
    assert_eq!(ids.windows(2).find(|pair| pair[0] == pair[1]), None);
}

#[tokio::test]
async fn an_array_is_refused_wherever_the_reference_has_an_object() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    for (path, body, field) in [
        ("/tenants", json!(["acme", null]), ""),
        ("/buckets", json!({"name": "shop", "quota_mb": 1, "limits": []}), "limits"),
        ("/clusters/default/rebalances", json!({"change": [[1, 2]]}), "change"),
    ] {
        memdeck.api.post(path, body).await.refused(422, field, "invalid type: sequence");
    }
}
