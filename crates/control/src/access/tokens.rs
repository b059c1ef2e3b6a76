//! API tokens.

use chrono::{DateTime, TimeDelta, Utc};
use memdeck_model::{
    names::{Label, Secret, TokenId},
    people::{IssuedToken, NewToken, Role, Token},
    problem::{Problem, ProblemKind, parse_field},
};
use sqlx::FromRow;

use super::{Actor, Permission, secrets, tenant_for};
use crate::{
    Control, Result,
    events::{Edits, Entry},
    store::OrProblem,
};

const ENVIRONMENT_TOKEN: &str = "MEMDECK_ADMIN_TOKEN";
const LONGEST_LIFE: TimeDelta = TimeDelta::days(36_525);

#[derive(FromRow)]
struct TokenRow {
    id: i64,
    name: String,
    #[sqlx(try_from = "String")]
    role: Role,
    tenant: Option<String>,
    expires_at: Option<DateTime<Utc>>,
    created_at: DateTime<Utc>,
    last_used_at: Option<DateTime<Utc>>,
}

impl Control {
    pub async fn tokens(&self, actor: &Actor) -> Result<Vec<Token>> {
        let rows: Vec<TokenRow> = sqlx::query_as(
            "select k.*, t.name as tenant from tokens k left join tenants t on t.id = tenant_id
             where revoked_at is null order by k.name",
        )
        .fetch_all(&mut *self.read_with(actor, Permission::Administer).await?)
        .await
        .or_problem()?;
        let token = |TokenRow { id, name, role, tenant, expires_at, created_at, last_used_at }| {
            Token { id: TokenId(id), name, role, tenant, expires_at, created_at, last_used_at }
        };
        Ok(rows.into_iter().map(token).collect())
    }

    pub async fn create_token(&self, actor: &Actor, new: NewToken) -> Result<IssuedToken> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let name: Label = parse_field("name", &new.name)?;
        let name = name.as_str();
        if name.eq_ignore_ascii_case(ENVIRONMENT_TOKEN) {
            return Err(Problem::conflict("name", "That name is kept for the variable's token."));
        }
        let tenant = tenant_for(change.db(), new.role, new.tenant.as_deref()).await?;
        let now = Utc::now();
        if new.expires_at.is_some_and(|end| end <= now || end > now + LONGEST_LIFE) {
            return Err(Problem::invalid(
                "expires_at",
                "Give a time in the next 100 years, or none.",
            ));
        }
        let token = secrets::generate("mdk_");
        let id: Option<i64> = sqlx::query_scalar(
            "insert into tokens (name, role, hash, tenant_id, expires_at) values ($1, $2, $3, $4, $5)
             on conflict do nothing returning id",
        )
        .bind(name)
        .bind(new.role.as_str())
        .bind(secrets::hash(&token))
        .bind(tenant)
        .bind(new.expires_at)
        .fetch_optional(change.db())
        .await
        .or_problem()?;
        let id = id.ok_or_else(|| {
            Problem::conflict("name", format!("A token is already named {name}."))
        })?;
        let mut facts = Edits::default();
        facts.note_optional("role", None, Some(new.role));
        facts.note_optional("tenant", None, new.tenant);
        facts.note_optional("expiry", None, new.expires_at);
        let entry =
            Entry::new("token.created", name, format!("Created the {} token {name}.", new.role));
        change.log(entry.edits(facts)).await?;
        change.commit().await?;
        // The token exists either way, and the worker loads it if this fails.
        let _ = self.load_gateway_tokens().await;
        Ok(IssuedToken { id: TokenId(id), name: name.to_owned(), token })
    }

    pub async fn revoke_token(&self, actor: &Actor, id: TokenId) -> Result<()> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let name: Option<String> = sqlx::query_scalar(
            "update tokens set revoked_at = now() where id = $1 and revoked_at is null returning name",
        )
        .bind(id.0)
        .fetch_optional(change.db())
        .await
        .or_problem()?;
        let name = name.ok_or_else(|| Problem::not_found(format!("There is no token {id}.")))?;
        change
            .log(Entry::new("token.revoked", &name, format!("Revoked the token {name}.")))
            .await?;
        // Before the commit, whose answer may be lost.
        self.0.door.gateway_tokens.revoke(id);
        change.commit().await
    }

    pub(crate) async fn seed_token(&self, token: &Secret) -> Result<()> {
        if token.expose().is_empty() {
            return Ok(());
        }
        let hash = secrets::hash(token);
        let mut change = self.change(&Actor::WORKER).await?;
        sqlx::query(
            "delete from tokens where from_environment and revoked_at is null and hash <> $1",
        )
        .bind(&hash)
        .execute(change.db())
        .await
        .or_problem()?;
        sqlx::query(
            "insert into tokens (name, role, hash, from_environment) values ($1, $2, $3, true)
             on conflict do nothing",
        )
        .bind(ENVIRONMENT_TOKEN)
        .bind(Role::Admin.as_str())
        .bind(&hash)
        .execute(change.db())
        .await
        .or_problem()?;
        change.commit().await
    }

    /// The token for the calls of other consoles' gateways. It never leaves this process, and
    /// works while Postgres is down.
    pub fn console_token(&self) -> &Secret {
        self.0.door.console_token.get_or_init(|| secrets::generate(""))
    }

    /// The holder of `token`, which is an API token or a bucket's secret.
    pub async fn actor_for_token(&self, token: &Secret) -> Result<Actor> {
        // Comparing hashes tells nothing by its timing.
        if secrets::hash(token) == secrets::hash(self.console_token()) {
            return Ok(Actor::system("gateway"));
        }
        let found: Option<Actor> = sqlx::query_as(
            "with valid as (
                 select * from tokens where hash = $1 and revoked_at is null and coalesce(expires_at > now(), true)
             ), used as (
                 update tokens set last_used_at = now()
                 where id in (select id from valid) and coalesce(last_used_at < now() - interval '1 minute', true)
             )
             select 'token ' || valid.name as name, role, tenant_id, t.name as tenant, null as bucket
             from valid left join tenants t on t.id = tenant_id
             union all
             select 'secret of ' || b.name, 'tenant-viewer', tenant_id, t.name, b.name
             from buckets b join tenants t on t.id = tenant_id
             where secret_hash = $1 or (old_secret_hash = $1 and old_secret_expires_at > now())",
        )
        .bind(secrets::hash(token))
        .fetch_optional(&self.0.pool)
        .await
        .or_problem()?;
        found.ok_or_else(|| {
            Problem::new(ProblemKind::Unauthenticated, "That token is unknown, revoked or expired.")
        })
    }
}
