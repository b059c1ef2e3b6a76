//! Buckets' links to the servers whose keys they adopt. A link that has ended keeps its row, as
//! `finished`, while its old keys are deleted.

use memdeck_model::{
    adoption::{AdoptionState, OldServer},
    names::BucketId,
    routing::{NodeEndpoint, NodeRoute, OldServerRoute, OldServersRoute},
};
use sqlx::{FromRow, types::Json};

use crate::{Db, Result, sql};

/// Old servers that can be adopted.
pub struct NewAdoptionRow {
    pub hashing: String,
    pub prefix: String,
    pub servers: Vec<OldServer>,
    pub keys: Option<u64>,
    pub bytes: Option<u64>,
}

pub async fn insert(db: &mut Db, bucket: BucketId, new: &NewAdoptionRow) -> Result<()> {
    const SQL: &str = "
        insert into adoptions (bucket_id, hashing, prefix, servers, keys, bytes)
        values ($1, $2, $3, $4, $5, $6)";
    let [keys, bytes] =
        [new.keys, new.bytes].map(|count| count.map(|it| it.min(i64::MAX as u64) as i64));
    let NewAdoptionRow { hashing, prefix, servers, .. } = new;
    sql!(SQL, bucket.0, hashing, prefix, Json(servers), keys, bytes).execute(db).await
}

pub async fn set_unknown_ttl(db: &mut Db, bucket: BucketId, seconds: u32) -> Result<()> {
    const SQL: &str = "update adoptions set unknown_ttl_seconds = $2 where bucket_id = $1";
    sql!(SQL, bucket.0, seconds.cast_signed()).execute(db).await
}

#[derive(FromRow)]
pub struct AdoptionRow {
    #[sqlx(try_from = "i64")]
    pub bucket_id: BucketId,
    /// The bucket's.
    pub name: String,
    state: String,
    hashing: String,
    pub prefix: String,
    #[sqlx(json)]
    pub servers: Vec<OldServer>,
    unknown_ttl_seconds: i32,
}

/// Of `buckets`, or of all.
pub async fn select(db: &mut Db, buckets: Option<&[i64]>) -> Result<Vec<AdoptionRow>> {
    const SQL: &str = "
        select a.*, name from adoptions a join buckets on id = bucket_id
        where $1::bigint[] is null or id = any($1) order by id";
    sql!(SQL, buckets).all(db).await
}

impl AdoptionRow {
    pub fn is_finished(&self) -> bool {
        self.state == "finished"
    }

    pub fn has_taken_over(&self) -> bool {
        self.state == AdoptionState::TakenOver.as_str()
    }

    /// An old server that is also one of `nodes` is reached as that is, with its TLS and its login.
    pub fn into_route<'a>(
        self,
        nodes: impl Iterator<Item = &'a NodeRoute> + Clone,
    ) -> OldServersRoute {
        let route = |server: OldServer| {
            let known = nodes.clone().find(|node| node.endpoint.address == server.address);
            let endpoint: NodeEndpoint =
                known.map_or(server.address.clone().into(), |node| node.endpoint.clone());
            let restarting: bool = known.is_some_and(|node| node.restarting);
            let node = NodeRoute { restarting, ..NodeRoute::new(server.id(), endpoint) };
            let OldServer { label, weight, listing, .. } = server;
            OldServerRoute { node, label, weight, listing }
        };
        OldServersRoute {
            decides: !self.has_taken_over(),
            servers: self.servers.into_iter().map(route).collect(),
            hashing: self.hashing,
            prefix: self.prefix,
            unknown_ttl_seconds: self.unknown_ttl_seconds.unsigned_abs(),
        }
    }
}
