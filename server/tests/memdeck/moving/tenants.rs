//! What tenants do while the operator moves keys.

use super::{fill, hits};
use crate::prelude::*;

#[tokio::test]
async fn a_tenants_changes_of_buckets_do_not_send_a_rebalance_back_and_their_keys_move_too() {
    let (memdeck, mut nodes) = Memdeck::with_nodes(2).await;
    let [shop, store] = memdeck.add_two_tenants().await;
    let acme = memdeck.api_as("tenant-admin", Some("acme")).await;
    fill(&store, 1000, "v");
    let (_new, answer) = memdeck.add_new_slowly().await;
    let mut database = memdeck.database().await;
    let mut attempt = async || -> String {
        let query = sqlx::query_scalar("select phase || attempt from operations where id = $1");
        query.bind(answer["operation_id"].as_i64()).fetch_one(&mut database).await.unwrap()
    };
    let before: String = attempt().await;

    for copies in [json!(2), json!(1), json!("all"), json!(2)] {
        acme.change("/buckets/shop", json!({"copies": copies, "flush": true})).await;
    }
    // A change that keeps the keys waits for the rebalance.
    let waiting = acme.change("/buckets/shop", json!({"copies": 3})).await;
    memdeck.operation_where(&waiting, "it waits", |it| it["problem"].is_string()).await;
    memdeck.steer(&waiting, "cancel").await;
    acme.create("/buckets", json!({"name": "extra", "quota_mb": 1, "copies": 3})).await;
    acme.delete("/buckets/extra").await.expect(200);
    assert_eq!(attempt().await, before);

    fill(&shop, 300, "w");
    memdeck.finish_quickly(&answer).await;
    assert_eq!((hits(&store, 1000, "v"), hits(&shop, 300, "w")), (1000, 300));
    assert_eq!(memdeck.shares().await, [33, 33, 33]);
    // The new node's copies are whole, though the move never listed them.
    nodes[0].kill();
    assert_eq!(hits(&shop, 300, "w"), 300);
}
