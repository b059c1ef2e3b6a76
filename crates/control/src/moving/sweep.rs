//! Deletes the keys that a move left at their old homes. No one can read them, but until they are
//! evicted they make a node look fuller than it is.

use std::time::Duration;

use chrono::{DateTime, Utc};
use memdeck_model::names::{ClusterId, NodeId};
use memdeck_protocol::keys::StoredKey;
use tokio::time::sleep;

use super::{Setback, catalog::Catalog, link::Links, pacer::Pacer, spool::Spool};
use crate::{Control, Result, store::OrProblem};

/// How long a cluster must have been left alone.
const SETTLED: Duration = Duration::from_secs(3);
const KEYS_PER_SECOND: i32 = 25_000;
const FAILURE_PAUSE: Duration = Duration::from_secs(30);

impl Control {
    /// Sweeps one node at a time. Never returns.
    pub(crate) async fn sweep(&self) {
        loop {
            // The other workers log that Postgres is away.
            if self.sweep_next().await != Ok(true) {
                sleep(Duration::from_secs(1)).await;
            }
        }
    }

    async fn sweep_next(&self) -> Result<bool> {
        let next: Option<(i64, i64, DateTime<Utc>)> = sqlx::query_as(
            "select id, cluster_id, garbage_since from nodes n
             where garbage_since < now() - $1 and not down
               and not exists (select from operations where cluster_id = n.cluster_id and state = 'running')
             order by garbage_since limit 1",
        )
        .bind(SETTLED)
        .fetch_optional(&self.0.pool)
        .await
        .or_problem()?;
        let Some((node, cluster, since)) = next else { return Ok(false) };
        let catalog = self.catalog(ClusterId(cluster)).await?;
        let again_in = match self.sweep_node(&catalog, NodeId(node)).await {
            Ok(()) | Err(Setback::Lasting(..)) => None,
            Err(setback) => {
                tracing::debug!(node, ?setback, "sweep put off");
                Some(FAILURE_PAUSE)
            }
        };
        sqlx::query(
            "update nodes set garbage_since = now() + $3 where id = $1 and garbage_since = $2",
        )
        .bind(node)
        .bind(since)
        .bind(again_in)
        .execute(&self.0.pool)
        .await
        .or_problem()?;
        Ok(true)
    }

    async fn sweep_node(&self, catalog: &Catalog, node: NodeId) -> Result<(), Setback> {
        let spool = Spool::new(&self.0.scratch_folder, &[]).map_err(Setback::Disk)?;
        let keep = |key: &[u8], _: u32| match StoredKey::parse(key) {
            Some(stored) if catalog.is_garbage(node, key) => {
                spool.add(stored.place.slot, key, 0).map(drop)
            }
            _ => Ok(()),
        };
        catalog.dump(node, &keep, &|_| ()).await?;
        let (mut links, pacer) =
            (Links::new(catalog, &self.0.meters), Pacer::new(Some(KEYS_PER_SECOND)));
        for mut stripe in spool.into_stripes().map_err(Setback::Disk)? {
            loop {
                let keys = stripe.next_batch(pacer.batch_size()).map_err(Setback::Disk)?;
                if keys.is_empty() {
                    break;
                }
                pacer.pace(keys.len()).await;
                let commands: Vec<&[u8]> =
                    keys.iter().flat_map(|key| [b"delete ", &key[..], b"\r\n"]).collect();
                links
                    .exchange(node, &commands.concat(), keys.len(), |_, _, tally| {
                        tally.deletes += 1
                    })
                    .await?;
            }
        }
        Ok(())
    }
}
