//! API tokens.

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    names::{Label, Secret, TokenId},
    people::{IssuedToken, NewToken, Permission, Role, Token},
    problem::{Problem, ProblemKind, parse_field},
};
use memdeck_store::{Author, Db, Edits, NewEvent, Result, Store, buckets, secrets, tokens};

use super::{
    actor::{Actor, tenant_for},
    gateway_tokens::GatewayTokens,
};
use crate::input::blame;

const ENVIRONMENT_TOKEN: &str = "MEMDECK_ADMIN_TOKEN";
/// Not the variable's bare name, which a token that someone has made may well have.
const GATEWAYS_TOKEN: &str = "MEMDECK_GATEWAY_TOKEN (variable)";
const LONGEST_LIFE: TimeDelta = TimeDelta::days(36_525);

/// The id of the bucket that a routing token is for.
async fn bucket_for(db: &mut Db, new: &NewToken) -> Result<Option<i64>> {
    let Some(name) = &new.bucket else { return Ok(None) };
    if new.role != Role::Gateway {
        return Err(Problem::invalid("bucket", "Only the role gateway can be tied to a bucket."));
    }
    Ok(Some(buckets::find(db, None, name).await.map_err(blame("bucket"))?.id.0))
}

pub struct TokenService {
    store: Store,
    console_token: Secret,
    gateway_tokens: GatewayTokens,
}

impl TokenService {
    pub(crate) fn new(store: Store) -> Self {
        let console_token: Secret = secrets::generate("");
        Self { store, console_token, gateway_tokens: GatewayTokens::default() }
    }

    pub(crate) async fn load_gateway_tokens(&self) -> Result<()> {
        self.gateway_tokens.load(&self.store).await
    }

    pub async fn list(&self, actor: &Actor) -> Result<Vec<Token>> {
        tokens::list(&mut *actor.read(&self.store, Permission::Administer).await?).await
    }

    pub async fn create(&self, actor: &Actor, new: NewToken) -> Result<IssuedToken> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let name: Label = parse_field("name", &new.name)?;
        let name = name.as_str();
        if [ENVIRONMENT_TOKEN, GATEWAYS_TOKEN].iter().any(|kept| name.eq_ignore_ascii_case(kept)) {
            return Err(Problem::conflict("name", "That name is kept for the variable's token."));
        }
        let tenant = tenant_for(change.db(), new.role, new.tenant.as_deref()).await?;
        let bucket: Option<i64> = bucket_for(change.db(), &new).await?;
        let now = Utc::now();
        if new.expires_at.is_some_and(|end| end <= now || end > now + LONGEST_LIFE) {
            let message = "Give a time in the next 100 years, or none.";
            return Err(Problem::invalid("expires_at", message));
        }
        let token = secrets::generate("mdk_");
        let taken = || Problem::conflict("name", format!("A token is already named {name}."));
        let id = tokens::insert(change.db(), name, &new, (tenant, bucket), &token)
            .await?
            .ok_or_else(taken)?;
        let mut facts = Edits::default();
        facts.note_optional("role", None, Some(new.role));
        facts.note_optional("tenant", None, new.tenant);
        facts.note_optional("expiry", None, new.expires_at);
        facts.note_optional("bucket", None, new.bucket.clone());
        let message = match &new.bucket {
            Some(bucket) => format!("Created the routing token {name}, for the bucket {bucket}."),
            None => format!("Created the {} token {name}.", new.role),
        };
        change.log(NewEvent::new("token.created", name, message).edits(facts)).await?;
        change.commit().await?;
        // The token exists either way, and the worker loads it if this fails.
        let _ = self.load_gateway_tokens().await;
        Ok(IssuedToken { id: TokenId(id), name: name.to_owned(), token })
    }

    pub async fn revoke(&self, actor: &Actor, id: TokenId) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let name: Option<String> = tokens::revoke(change.db(), id).await?;
        let name = name.ok_or_else(|| Problem::not_found(format!("There is no token {id}.")))?;
        let event = NewEvent::new("token.revoked", &name, format!("Revoked the token {name}."));
        change.log(event).await?;
        // Before the commit, whose answer may be lost.
        self.gateway_tokens.revoke(id);
        change.commit().await
    }

    pub(crate) async fn seed_token(&self, role: Role, token: &Secret) -> Result<()> {
        if token.expose().is_empty() {
            return Ok(());
        }

        let mut change = self.store.change(Author::MEMDECK).await?;
        let name: &str = if role == Role::Gateway { GATEWAYS_TOKEN } else { ENVIRONMENT_TOKEN };
        tokens::replace_environment_token(change.db(), name, role, token).await?;
        change.commit().await
    }

    /// The token for the calls of other control servers' gateways. It never leaves this process,
    /// and works while Postgres is down.
    pub fn console_token(&self) -> &Secret {
        &self.console_token
    }

    /// Like [`Self::actor`], but asks Postgres only about a token that is not known to
    /// be good for a gateway.
    pub async fn gateway_actor(&self, token: &Secret) -> Result<Actor> {
        match self.gateway_tokens.actor_for(token) {
            Some(actor) => Ok(actor),
            None => self.actor(token).await,
        }
    }

    /// The holder of `token`, which is an API token or a bucket's secret.
    pub async fn actor(&self, token: &Secret) -> Result<Actor> {
        if secrets::are_equal(token, &self.console_token) {
            return Ok(Actor::system("gateway"));
        }
        let found = tokens::principal(&mut *self.store.connect().await?, token).await?;
        found.map(Actor::new).ok_or_else(|| {
            Problem::new(ProblemKind::Unauthenticated, "That token is unknown, revoked or expired.")
        })
    }
}
