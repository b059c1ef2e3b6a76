//! Giving a bucket to another tenant.

use crate::prelude::*;

#[tokio::test]
async fn a_bucket_changes_hands_with_or_without_its_secret_and_keys_and_both_logs_say_which() {
    let (memdeck, _nodes) = Memdeck::with_nodes(1).await;
    let ([shop, _], api, shell) =
        (memdeck.add_two_tenants().await, &memdeck.api, Shell::of(&memdeck));
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    let bolt = memdeck.api_as("tenant-admin", Some("bolt")).await;
    let log_in = |secret: &str| memdeck.log_in("shop", secret);
    let mut old: Client = log_in(&shop.secret).unwrap();
    old.set("k", "acme's");

    let (_, note) = shell.exits(0, "bucket set shop --tenant bolt");
    assert!(note.contains("The secret that acme has still works"), "{note}");
    assert_eq!(old.get("k").as_deref(), Some("acme's"));
    for (tenant, other, message) in [
        (&acme, "bolt", "Took the bucket shop from the tenant acme."),
        (&bolt, "acme", "Gave the bucket shop to the tenant bolt."),
    ] {
        let events: Vec<Value> = tenant.items("/events?bucket=shop").await;
        let message = format!("{message} It keeps its keys, and its old secret still works.");
        let expected = json!([message, "warning"]);
        assert_eq!(json!([events[0]["message"], events[0]["severity"]]), expected);
        assert!(!json!(events).to_string().contains(other), "{events:?}");
    }

    for field in ["rotate_secret", "flush"] {
        let unmoved = json!({"tenant": "bolt", field: true});
        api.patch("/buckets/shop", unmoved).await.refused(422, field, "belongs to bolt already");
    }
    let back = json!({"tenant": "acme", "rotate_secret": true, "flush": true});
    bolt.patch("/buckets/shop", back.clone()).await.refused(403, "tenant", "operator");
    assert_eq!(old.get("k").as_deref(), Some("acme's"));

    // A secret in its grace period ends too.
    let rotated =
        bolt.post("/buckets/shop/secret", json!({"grace_seconds": 3600})).await.expect(200);
    let changed: Value = api.change("/buckets/shop", back).await;
    let secret: &str = changed["secret"].text();
    assert!(log_in(&shop.secret).is_none() && log_in(rotated["secret"].text()).is_none());
    assert_eq!(old.ask("get k"), "");
    let mut new: Client = log_in(secret).unwrap();
    assert_eq!(new.get("k"), None);
    let took = "Took the bucket shop from the tenant bolt. It was flushed, and has a new secret.";
    assert_eq!(bolt.items("/events").await[0]["message"], took);
    assert!(!format!("{:?}{}", api.items("/events").await, memdeck.log()).contains(secret));

    new.set("k", "kept");
    let printed: String = shell.run("bucket set shop --tenant bolt --rotate-secret");
    assert!(log_in(secret).is_none());
    assert_eq!(log_in(printed.trim()).unwrap().get("k").as_deref(), Some("kept"));
}
