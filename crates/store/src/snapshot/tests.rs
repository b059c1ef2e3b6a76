//! A snapshot that is made from the last one equals one that is read whole.

use memdeck_local::PrivatePostgres;
use sqlx::{AssertSqlSafe, Connection};

use super::*;
use crate::query::unprepared;

const BUCKET: &str = "
    insert into buckets (name, cluster_id, tenant_id, application, quota_mb, networks, anonymous, token, secret_hash)
    select 'b' || n, 1, 1, 'app', 1, '{}', false, n, '' from generate_series(1, 4) as n";

/// Each changes the snapshot. Together they write to every table that it is read from.
const EDITS: [&str; 21] = [
    "insert into clusters (name) values ('second')",
    "update clusters set discovery_port = 9000 where id = 2",
    "insert into nodes (cluster_id, address, name, weight, color, tls, facts) values (1, 'a:1', 'a', 1, 0, false, '{}')",
    "update nodes set incarnation = '1@2'",
    "update nodes set cluster_id = 2",
    r#"insert into slot_maps values (1, 1, '[{"first": 0, "last": 9, "homes": []}]')"#,
    "update slot_maps set runs = '[]'",
    "update buckets set token = token + 10 where id < 3",
    "insert into bucket_mirrors (bucket_id, cluster_id, copies, salt) values (1, 2, 1, 5)",
    "update bucket_mirrors set salt = 6",
    "delete from bucket_mirrors",
    r#"insert into adoptions (bucket_id, hashing, prefix, servers)
       values (2, 'h', '', '[{"address": "a:1", "label": "a", "weight": 1, "listing": "complete", "version": "1.6"}]')"#,
    "update nodes set tls = true",
    "update adoptions set state = 'finished'",
    r#"insert into operations (cluster_id, kind, summary, joining, leaving, placements, bucket_order)
       values (1, 'rebalance', '', '{}', '{}', '[]', '{"action": "copy", "bucket": 1, "new_bucket": [3, 0]}')"#,
    "update operations set phase = 'finishing'",
    "update operations set phase = 'copying'",
    "delete from operations",
    "delete from buckets where id = 4",
    "delete from slot_maps",
    "delete from nodes; delete from clusters where id = 2",
];

struct Rig {
    db: Db,
    vault: Vault,
    _postgres: PrivatePostgres,
}

impl Rig {
    async fn start() -> Self {
        let postgres = PrivatePostgres::temporary().unwrap();
        let mut db = Db::connect(postgres.url()).await.unwrap();
        crate::database::migrate(&mut db, None).await.unwrap();
        let vault = Vault::open(&tempfile::tempdir().unwrap().path().join("key")).unwrap();
        let mut rig = Self { db, vault, _postgres: postgres };
        rig.run(BUCKET).await;
        rig
    }

    async fn run(&mut self, sql: &str) {
        unprepared(&mut self.db, AssertSqlSafe(sql.to_owned())).await.expect(sql);
    }

    async fn load(&mut self, last: &StampedSnapshot) -> StampedSnapshot {
        load(&mut self.db, &self.vault, last.clone()).await.unwrap()
    }

    async fn whole(&mut self) -> Snapshot {
        self.load(&StampedSnapshot::default()).await.snapshot
    }

    async fn publish(&mut self, last: &StampedSnapshot) -> StampedSnapshot {
        next_version(&mut self.db).await.unwrap();
        self.load(last).await
    }
}

fn shares_last_bucket(one: &StampedSnapshot, other: &StampedSnapshot) -> bool {
    let [one, other] = [one, other].map(|it| it.snapshot.buckets.get_shared(BucketId(4)).unwrap());
    std::sync::Arc::ptr_eq(one, other)
}

#[tokio::test]
async fn every_write_reaches_the_next_snapshot_from_any_earlier_one() {
    let mut rig = Rig::start().await;
    let mut earlier = vec![rig.publish(&StampedSnapshot::default()).await];
    for edit in EDITS {
        let last = earlier.last().unwrap().clone();
        rig.run(edit).await;
        // As a change sees its own writes, before they have a version.
        assert_eq!(rig.load(&last).await.snapshot, rig.whole().await, "{edit}");
        let (next, whole) = (rig.publish(&last).await, rig.whole().await);
        assert_ne!(Snapshot { version: whole.version, ..last.snapshot }, whole, "{edit}");
        for start in [&earlier[0], &earlier[earlier.len() / 2], &next] {
            assert_eq!(rig.load(start).await.snapshot, whole, "{edit}");
        }
        earlier.push(next);
    }
    assert!(shares_last_bucket(&earlier[0], &earlier[18]), "an unchanged bucket was read again");
}

#[tokio::test]
async fn a_snapshot_is_read_whole_if_the_last_was_rolled_back_forgotten_or_is_too_old() {
    let mut rig = Rig::start().await;
    let first = rig.publish(&StampedSnapshot::default()).await;
    rig.run("begin; delete from buckets where id = 1").await;
    let undone = rig.publish(&first).await;
    rig.run("rollback").await;
    next_version(&mut rig.db).await.unwrap();
    assert_eq!(rig.publish(&undone).await.snapshot.buckets.len(), 4);

    rig.run("set session_replication_role = replica; delete from buckets where id = 1").await;
    assert_eq!(rig.publish(&first).await.snapshot.buckets.len(), 4);
    forget_changes(&mut rig.db).await.unwrap();
    let mended = rig.publish(&first).await;
    assert_eq!(mended.snapshot.buckets.len(), 3);

    for _ in 1..KEPT_VERSIONS {
        next_version(&mut rig.db).await.unwrap();
    }
    assert!(shares_last_bucket(&mended, &rig.publish(&mended).await));
    assert!(!shares_last_bucket(&mended, &rig.publish(&mended).await));
}
