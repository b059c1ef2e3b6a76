//! The tokens that may run a gateway, kept in memory so that a gateway's calls need no Postgres.

use std::{
    collections::{HashMap, HashSet},
    sync::Mutex,
};

use chrono::Utc;
use memdeck_model::{
    names::{Secret, TokenId},
    people::{Permission, Role},
};
use memdeck_store::{
    Result, Store, secrets,
    tokens::{self, KnownToken},
};
use memdeck_supervisor::lock;

use super::actor::Actor;

#[derive(Default)]
struct TokenCache {
    by_hash: HashMap<String, KnownToken>,
    /// Those whose revocation has begun. A load that read them earlier must not bring them back.
    revoked: HashSet<i64>,
    /// Those used since the last load.
    used: HashSet<i64>,
}

#[derive(Default)]
pub(crate) struct GatewayTokens {
    tokens: Mutex<TokenCache>,
    /// Held during a load, so that an older list never replaces a newer one.
    loading: tokio::sync::Mutex<()>,
}

impl GatewayTokens {
    /// Leaves it to Postgres to judge the token from now on.
    pub fn revoke(&self, id: TokenId) {
        lock(&self.tokens).revoked.insert(id.0);
    }

    pub fn actor_for(&self, token: &Secret) -> Option<Actor> {
        let hash: String = secrets::hash(token);
        let TokenCache { by_hash, revoked, used } = &mut *lock(&self.tokens);
        let known: &KnownToken = by_hash.get(&hash)?;
        if revoked.contains(&known.id) || known.expires_at.is_some_and(|end| end <= Utc::now()) {
            return None;
        }
        used.insert(known.id);
        Some(Actor::new(known.principal.clone()))
    }

    /// A worker's step: reads the tokens again, and notes which have been used.
    pub(crate) async fn load(&self, store: &Store) -> Result<()> {
        let _loading = self.loading.lock().await;
        let serving = Role::ALL.iter().filter(|role| role.may(Permission::Serve));
        let roles: Vec<&str> = serving.map(|role| role.as_str()).collect();
        let rows: Vec<KnownToken> =
            tokens::with_roles(&mut *store.connect().await?, &roles).await?;
        let used: Vec<i64> = {
            let mut tokens = lock(&self.tokens);
            tokens.revoked.retain(|id| rows.iter().any(|row| row.id == *id));
            tokens.by_hash = rows.into_iter().map(|row| (row.hash.clone(), row)).collect();
            tokens.used.drain().collect()
        };
        if used.is_empty() {
            return Ok(());
        }
        tokens::note_used(&mut *store.connect().await?, &used).await
    }
}
