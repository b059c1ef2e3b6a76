//! What a gateway publishes of its buckets' changes.

use memdeck_model::{feed::FeedChange, names::BucketId};

use crate::rig::{BLOG, NODE_FAILED, Rig, SHOP, eventually};

/// Waits until `last` is published, and takes all that has been.
pub fn published_up_to(rig: &Rig, last: &FeedChange) -> Vec<(BucketId, FeedChange)> {
    let mut changes = Vec::new();
    eventually(&format!("{last} is published"), || {
        rig.console
            .set(|state| changes.extend(state.publications.drain(..).flat_map(|it| it.changes)));
        changes.iter().any(|(_, change)| change == last)
    });
    changes
}

pub fn switch_on(rig: &Rig) {
    rig.console.change(|snapshot| snapshot.buckets[SHOP].notifications = true);
    published_up_to(rig, &FeedChange::Gap);
}

#[test]
fn a_bucket_without_notifications_causes_no_call_and_is_in_none() {
    let rig = Rig::start(1);
    rig.client(BLOG).set("a", "1");
    eventually("the set is reported", || rig.console.counted(BLOG, |row| row.sets) == 1);
    assert_eq!(rig.console.read(|state| state.publications.clone()), []);

    switch_on(&rig);
    rig.client(BLOG).set("b", "1");
    rig.client(SHOP).set("c", "1");
    let changes = published_up_to(&rig, &FeedChange::Set("c".into()));
    assert!(changes.iter().all(|(bucket, _)| *bucket == BucketId(1)), "{changes:?}");
}

#[test]
fn changes_that_the_console_may_not_have_taken_become_a_gap() {
    let rig = Rig::start(1);
    switch_on(&rig);
    rig.console.set(|state| state.change_to_lose = Some(FeedChange::Set("a".into())));
    rig.client(SHOP).set("a", "1");
    published_up_to(&rig, &FeedChange::Gap);
}

#[test]
fn a_write_that_a_node_applies_late_is_followed_by_a_gap() {
    let mut rig = Rig::impatient(1);
    switch_on(&rig);
    let mut client = rig.client(SHOP);
    client.set("a", "1");
    rig.nodes[0].pause().unwrap();
    client.ask("set late 0 0 1\r\n1\r\n", NODE_FAILED).ask("delete a\r\n", NODE_FAILED);
    let changes = published_up_to(&rig, &FeedChange::Delete("a".into()));
    assert!(changes.contains(&(BucketId(1), FeedChange::Set("late".into()))));
    rig.nodes[0].resume();
    published_up_to(&rig, &FeedChange::Gap);
}
