//! A store for `tower-sessions`.

use std::time::{Duration, SystemTime};

use async_trait::async_trait;
use tower_sessions_core::{
    session::{Id, Record},
    session_store,
};

use crate::{Cache, Error, Result, envelope::Envelope, keys, wire::StoreCondition};

/// Keeps logins in a bucket, so that any web server knows them. Give the bucket two copies, and
/// they also survive the loss of a node.
///
/// It never uses the local cache, so a logout holds everywhere at once. A session's key is a hash
/// of its id, as people who see the bucket's keys in the console must not learn the cookie.
///
/// ```no_run
/// # use memdeck_client::{Cache, SessionStore};
/// # async fn example() -> memdeck_client::Result<()> {
/// let cache = Cache::connect("memdeck://logins:SECRET@one,two").await?;
/// let sessions = tower_sessions::SessionManagerLayer::new(SessionStore::new(cache));
/// let app: axum::Router = axum::Router::new().layer(sessions);
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct SessionStore(Cache);

impl SessionStore {
    /// With a handle that has a tag, invalidating that tag ends every session.
    pub fn new(cache: Cache) -> Self {
        Self(cache)
    }

    fn key(&self, id: &Id) -> String {
        self.0.key(&format!("session:{}", keys::digest(&id.0.to_le_bytes())))
    }

    async fn store(&self, record: &Record, condition: StoreCondition) -> Result<bool> {
        let Cache { core, markers, .. } = &self.0;
        // The id stays out of the value too.
        let body = self.0.pack(&Record { id: Id(0), ..record.clone() })?;
        let (_, stamps) = core.look(&[], markers, true).await?;
        // A node can expire an item a second early. `load` goes by the record's own time.
        let ttl = time_left(record).unwrap_or_default() + Duration::from_secs(1);
        core.store(&self.key(&record.id), &Envelope { holder: 0, stamps, body }, ttl, condition)
            .await
    }
}

fn time_left(record: &Record) -> Option<Duration> {
    SystemTime::from(record.expiry_date).duration_since(SystemTime::now()).ok()
}

fn failure(error: Error) -> session_store::Error {
    match error {
        Error::Encode(cause) => session_store::Error::Encode(cause),
        Error::Decode(cause) => session_store::Error::Decode(cause),
        other => session_store::Error::Backend(other.to_string()),
    }
}

#[async_trait]
impl session_store::SessionStore for SessionStore {
    async fn create(&self, record: &mut Record) -> session_store::Result<()> {
        // Another id is likely to be on other nodes too, so a login works while one is down.
        let mut failed = Error::Conflict;
        for _ in 0..crate::items::TRIES {
            match self.store(record, StoreCondition::Absent).await {
                Ok(true) => return Ok(()),
                Ok(false) => {}
                Err(error @ Error::Uncertain(_)) => failed = error,
                Err(error) => return Err(failure(error)),
            }
            record.id = Id::default();
        }
        Err(failure(failed))
    }

    async fn save(&self, record: &Record) -> session_store::Result<()> {
        self.store(record, StoreCondition::Always).await.map(drop).map_err(failure)
    }

    async fn load(&self, id: &Id) -> session_store::Result<Option<Record>> {
        let Cache { core, markers, .. } = &self.0;
        let (entry, _) = core.look_at(&self.key(id), markers, false).await.map_err(failure)?;
        let record: Option<Record> = entry.value().map_err(failure)?;
        Ok(record.filter(|it| time_left(it).is_some()).map(|record| Record { id: *id, ..record }))
    }

    async fn delete(&self, id: &Id) -> session_store::Result<()> {
        self.0.core.delete(&self.key(id), None).await.map(drop).map_err(failure)
    }
}
