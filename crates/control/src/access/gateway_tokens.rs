//! The tokens that may run a gateway, kept in memory so that a gateway's calls need no Postgres.

use std::{
    collections::{HashMap, HashSet},
    sync::Mutex,
};

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{Secret, TokenId},
    people::Role,
};
use sqlx::FromRow;

use super::{Actor, Permission, secrets};
use crate::{Control, Result, lock, store::OrProblem};

#[derive(FromRow)]
struct KnownToken {
    id: i64,
    hash: String,
    expires_at: Option<DateTime<Utc>>,
    #[sqlx(flatten)]
    actor: Actor,
}

#[derive(Default)]
struct Tokens {
    by_hash: HashMap<String, KnownToken>,
    /// Those whose revocation has begun. A load that read them earlier must not bring them back.
    revoked: HashSet<i64>,
    /// Those used since the last load.
    used: HashSet<i64>,
}

#[derive(Default)]
pub(super) struct GatewayTokens {
    tokens: Mutex<Tokens>,
    /// Held during a load, so that an older list never replaces a newer one.
    loading: tokio::sync::Mutex<()>,
}

impl GatewayTokens {
    /// Leaves it to Postgres to judge the token from now on.
    pub fn revoke(&self, id: TokenId) {
        lock(&self.tokens).revoked.insert(id.0);
    }

    fn actor_for(&self, token: &Secret) -> Option<Actor> {
        let hash: String = secrets::hash(token);
        let Tokens { by_hash, revoked, used } = &mut *lock(&self.tokens);
        let known: &KnownToken = by_hash.get(&hash)?;
        if revoked.contains(&known.id) || known.expires_at.is_some_and(|end| end <= Utc::now()) {
            return None;
        }
        used.insert(known.id);
        Some(known.actor.clone())
    }
}

impl Control {
    /// Like [`Self::actor_for_token`], but asks Postgres only about a token that is not known to
    /// be good for a gateway.
    pub async fn actor_for_gateway_token(&self, token: &Secret) -> Result<Actor> {
        match self.0.door.gateway_tokens.actor_for(token) {
            Some(actor) => Ok(actor),
            None => self.actor_for_token(token).await,
        }
    }

    /// A worker's step: reads the tokens again, and notes which have been used.
    pub(crate) async fn load_gateway_tokens(&self) -> Result<()> {
        let GatewayTokens { tokens, loading } = &self.0.door.gateway_tokens;
        let _loading = loading.lock().await;
        let serving = Role::ALL.iter().filter(|role| role.may(Permission::Serve));
        let roles: Vec<&str> = serving.map(|role| role.as_str()).collect();
        let query = sqlx::query_as(
            "select id, hash, expires_at, 'token ' || name as name, role, tenant_id, null as tenant
             from tokens where revoked_at is null and tenant_id is null and role = any($1)",
        );
        let rows: Vec<KnownToken> = query.bind(roles).fetch_all(&self.0.pool).await.or_problem()?;
        let used: Vec<i64> = {
            let mut tokens = lock(tokens);
            tokens.revoked.retain(|id| rows.iter().any(|row| row.id == *id));
            tokens.by_hash = rows.into_iter().map(|row| (row.hash.clone(), row)).collect();
            tokens.used.drain().collect()
        };
        if used.is_empty() {
            return Ok(());
        }
        let note = sqlx::query(
            "update tokens set last_used_at = now()
             where id = any($1) and coalesce(last_used_at < now() - interval '1 minute', true)",
        );
        note.bind(used).execute(&self.0.pool).await.map(drop).or_problem()
    }
}
