//! Users who come by single sign-on. Their provider says who they are, and their groups their role.

use std::{net::IpAddr, time::Duration};

use memdeck_model::{
    events::Severity,
    names::{MAX_NAME_LENGTH, Secret},
    people::Role,
    problem::{Problem, ProblemKind},
};
use memdeck_store::{
    Author, ConfigTransaction, Db, Edits, NewEvent, Result, events, logins,
    users::{self, UserRow},
};

use super::{
    actor::tenant_for,
    logins::{FIRST_USER, LoginService},
    users::fits_name,
};

/// The provider is asked only at a sign-on, so this is how long its word holds.
const LIFETIME: Duration = Duration::from_hours(12);
/// Leaves room for the number that tells namesakes apart.
const MAX_STEM: usize = MAX_NAME_LENGTH - 8;

/// Someone whom a provider has authenticated.
pub struct SsoIdentity {
    pub issuer: String,
    /// The provider's lasting id for them.
    pub subject: String,
    /// What they would like to be called. It proves nothing.
    pub name: String,
    /// Or else why they get no role.
    pub grant: Result<RoleGrant, String>,
    /// Why the provider did not say which groups they are in, if it did not.
    pub why_no_groups: Option<String>,
}

/// The role that a group gives.
#[derive(Clone, Debug, PartialEq)]
pub struct RoleGrant {
    pub group: String,
    pub role: Role,
    pub tenant: Option<String>,
}

impl RoleGrant {
    pub fn is_for_everyone(&self) -> bool {
        self.group == "*"
    }
}

impl LoginService {
    /// Makes or updates the person's user, and gives the secret for the browser's cookie.
    pub async fn sign_on(&self, identity: &SsoIdentity, source: IpAddr) -> Result<Secret> {
        let memdeck = Author::named("single sign-on").calling_from(source);
        let mut change = self.store.change(memdeck).await?;
        let known = known_user(change.db(), identity).await?;
        let (grant, tenant) = match admission(change.db(), identity, known.as_ref()).await? {
            Ok(admitted) => admitted,
            Err(cause) => return Err(refuse(change, identity, known, &cause).await?),
        };
        let user = match known {
            Some(before) => update(&mut change, before, grant, tenant).await?,
            None => create(&mut change, identity, grant, tenant).await?,
        };
        let login = logins::open(change.db(), user.id, LIFETIME).await?;
        let mut message = format!("{} logged in by single sign-on.", user.name);
        if let Some(cause) = &identity.why_no_groups {
            message += &format!(" They got the role for everyone. {cause}");
        }
        let entry = NewEvent::new("user.logged-in", &user.name, message);
        events::record(change.db(), &Author::named(&user.name).calling_from(source), entry).await?;
        change.commit().await?;
        Ok(login)
    }
}

async fn known_user(db: &mut Db, identity: &SsoIdentity) -> Result<Option<UserRow>> {
    let name = users::name_of_identity(db, &identity.issuer, &identity.subject).await?;
    let Some(name) = name else { return Ok(None) };
    users::find(db, &name).await.map(Some)
}

/// The person's grant and the id of its tenant, or else why they may not come in.
pub(crate) async fn admission<'a>(
    db: &mut Db,
    identity: &'a SsoIdentity,
    known: Option<&UserRow>,
) -> Result<Result<(&'a RoleGrant, Option<i64>), String>> {
    if known.is_some_and(|user| user.disabled) {
        return Ok(Err("The user is disabled.".to_owned()));
    }
    let grant = match &identity.grant {
        Ok(grant) => grant,
        Err(cause) => return Ok(Err(cause.clone())),
    };
    match tenant_for(db, grant.role, grant.tenant.as_deref()).await {
        Err(problem) if problem.kind == ProblemKind::Invalid => Ok(Err(problem.message)),
        tenant => Ok(Ok((grant, tenant?))),
    }
}

/// Ends the logins that an earlier word of the provider gave.
async fn refuse(
    mut change: ConfigTransaction,
    identity: &SsoIdentity,
    known: Option<UserRow>,
    cause: &str,
) -> Result<Problem> {
    if let Some(user) = &known {
        logins::end_all(change.db(), user.id).await?;
    }
    let name = known.map_or_else(|| stem(&identity.name), |user| user.name);
    let message = format!("Single sign-on as {name} was refused. {cause}");
    let event = NewEvent::new("user.login-failed", name, message.clone());
    change.log(event.severity(Severity::Warning)).await?;
    change.commit().await?;
    Ok(Problem::new(ProblemKind::Forbidden, format!("{message} Ask an admin.")))
}

/// A name that is taken stays its owner's: the newcomer gets it with a number.
async fn create(
    change: &mut ConfigTransaction,
    identity: &SsoIdentity,
    grant: &RoleGrant,
    tenant: Option<i64>,
) -> Result<UserRow> {
    let (stem, key) = (stem(&identity.name), [&*identity.issuer, &identity.subject]);
    let name: String =
        users::insert_identity(change.db(), &stem, grant.role, tenant, key, FIRST_USER).await?;
    let user = users::find(change.db(), &name).await?;
    let RoleGrant { group, role, .. } = grant;
    let message = format!("Created the user {name}, whom the group {group} makes {role}.");
    change.log(NewEvent::new("user.created", name, message).edits(user.facts())).await?;
    Ok(user)
}

async fn update(
    change: &mut ConfigTransaction,
    before: UserRow,
    grant: &RoleGrant,
    tenant: Option<i64>,
) -> Result<UserRow> {
    users::update(change.db(), before.id, grant.role, tenant, before.disabled).await?;
    let mut edits = Edits::default();
    edits.note("role", before.role, grant.role);
    edits.note_optional("tenant", before.tenant.as_ref(), grant.tenant.as_ref());
    let subject = format!("the user {}, by the group {}", before.name, grant.group);
    if let Some(message) = edits.sentence(&subject) {
        change.log(NewEvent::new("user.changed", &before.name, message).edits(edits)).await?;
    }
    Ok(before)
}

/// The nearest thing to `wanted` that a user may be named.
fn stem(wanted: &str) -> String {
    let lower = wanted.to_lowercase();
    let words = lower.split(|c: char| !fits_name(c)).filter(|word| !word.is_empty());
    let joined = words.collect::<Vec<_>>().join("-");
    match joined.trim_start_matches(|c: char| !c.is_ascii_alphanumeric()) {
        "" => "user".to_owned(),
        name => name.chars().take(MAX_STEM).collect(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_name_becomes_one_that_a_user_may_have() {
        for (wanted, name) in [
            ("Ops.Lead@Example.com", "ops.lead@example.com"),
            ("CORP\\on call", "corp-on-call"),
            ("<b>.x", "b-.x"),
            ("_-x", "x"),
            ("運用", "user"),
        ] {
            assert_eq!(stem(wanted), name);
        }
        assert_eq!(stem(&"a".repeat(500)).len(), MAX_STEM);
    }
}
