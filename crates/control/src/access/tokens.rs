//! API tokens.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::{Label, Secret, TokenId},
    people::{IssuedToken, NewToken, Role, Token},
    problem::{Problem, ProblemKind, parse_field},
};
use sqlx::FromRow;

use super::{Actor, secrets};
use crate::{
    Control, Result,
    events::Entry,
    store::{OrProblem, internal},
};

const ENVIRONMENT_TOKEN: &str = "MEMDECK_ADMIN_TOKEN";

#[derive(FromRow)]
struct TokenRow {
    id: i64,
    name: String,
    #[sqlx(try_from = "String")]
    role: Role,
    created_at: DateTime<Utc>,
    last_used_at: Option<DateTime<Utc>>,
}

impl Control {
    pub async fn tokens(&self, actor: &Actor) -> Result<Vec<Token>> {
        let rows: Vec<TokenRow> =
            sqlx::query_as("select * from tokens where revoked_at is null order by name")
                .fetch_all(&mut *self.read(actor).await?)
                .await
                .or_problem()?;
        let token = |TokenRow { id, name, role, created_at, last_used_at }| Token {
            id: TokenId(id),
            name,
            role,
            created_at,
            last_used_at,
        };
        Ok(rows.into_iter().map(token).collect())
    }

    pub async fn create_token(&self, actor: &Actor, new: NewToken) -> Result<IssuedToken> {
        let mut change = self.change(actor).await?;
        let name: Label = parse_field("name", &new.name)?;
        let name = name.as_str();
        if name.eq_ignore_ascii_case(ENVIRONMENT_TOKEN) {
            return Err(Problem::conflict("name", "That name is kept for the variable's token."));
        }
        let token = secrets::generate("mdk_");
        let id: Option<i64> = sqlx::query_scalar(
            "insert into tokens (name, role, hash) values ($1, $2, $3) on conflict do nothing returning id",
        )
        .bind(name)
        .bind(new.role.as_str())
        .bind(secrets::hash(&token))
        .fetch_optional(change.db())
        .await
        .or_problem()?;
        let id = id.ok_or_else(|| {
            Problem::conflict("name", format!("A token is already named {name}."))
        })?;
        change
            .log(Entry::new(
                "token.created",
                name,
                format!("Created the {} token {name}.", new.role),
            ))
            .await?;
        change.commit().await?;
        Ok(IssuedToken { id: TokenId(id), name: name.to_owned(), token })
    }

    pub async fn revoke_token(&self, actor: &Actor, id: TokenId) -> Result<()> {
        let mut change = self.change(actor).await?;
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

    /// The holder of the bearer token `token`.
    pub async fn actor_for_token(&self, token: &Secret) -> Result<Actor> {
        let found: Option<(String, String)> = sqlx::query_as(
            "with used as (
                 update tokens set last_used_at = now()
                 where hash = $1 and coalesce(last_used_at < now() - interval '1 minute', true)
             )
             select name, role from tokens where hash = $1 and revoked_at is null",
        )
        .bind(secrets::hash(token))
        .fetch_optional(&self.0.pool)
        .await
        .or_problem()?;
        let (name, role) = found.ok_or_else(|| {
            Problem::new(ProblemKind::Unauthenticated, "That token is unknown or revoked.")
        })?;
        Ok(Actor { name: Some(format!("token {name}")), role: role.parse().map_err(internal)? })
    }
}
