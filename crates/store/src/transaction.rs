//! The transaction in which the configuration changes.

use memdeck_model::routing::Snapshot;

use crate::{
    Author, Db, NewEvent, Result, Store, Transaction, events, pool::StampedSnapshot, snapshot, sql,
};

/// Only one is open at a time, so what it has checked, such as a quota's room, still holds when
/// it commits.
pub struct ConfigTransaction {
    store: Store,
    author: Author,
    transaction: Transaction,
}

impl Store {
    /// Waits for the changes ahead, and begins one whose events name `author`.
    pub async fn change(&self, author: Author) -> Result<ConfigTransaction> {
        let mut transaction = self.begin().await?;
        sql!("select from installation for update").execute(&mut transaction).await?;
        Ok(ConfigTransaction { store: self.clone(), author, transaction })
    }
}

impl ConfigTransaction {
    pub fn db(&mut self) -> &mut Db {
        &mut self.transaction
    }

    pub fn author(&self) -> &Author {
        &self.author
    }

    pub async fn log(&mut self, event: NewEvent) -> Result<()> {
        events::record(&mut self.transaction, &self.author, event).await
    }

    /// The routing as this change has it so far.
    pub async fn snapshot(&mut self) -> Result<Snapshot> {
        self.load().await.map(|loaded| loaded.snapshot)
    }

    async fn load(&mut self) -> Result<StampedSnapshot> {
        snapshot::load(&mut self.transaction, &self.store.vault, self.store.last_snapshot()).await
    }

    /// Commits a change that gateways need not know of.
    pub async fn commit(self) -> Result<()> {
        self.transaction.commit().await?;
        self.store.announce();
        Ok(())
    }

    /// Commits, and gives the snapshot that has the change. A dry run has no use for one.
    pub async fn commit_with_snapshot(mut self) -> Result<Option<Snapshot>> {
        if self.store.is_dry_run() {
            return self.commit().await.map(|()| None);
        }
        snapshot::next_version(&mut self.transaction).await?;
        let (loaded, store): (StampedSnapshot, Store) = (self.load().await?, self.store.clone());
        self.commit().await?;
        store.keep_snapshot(loaded.clone());
        Ok(Some(loaded.snapshot))
    }

    /// Commits, and gives the version of the first snapshot that has the change.
    pub async fn commit_unpublished(mut self) -> Result<u64> {
        let version: u64 = snapshot::next_version(self.db()).await?;
        self.commit().await.map(|()| version)
    }
}
