//! Users who come by single sign-on. Their provider says who they are, and their groups their role.

use std::{net::IpAddr, time::Duration};

use memdeck_model::{
    events::Severity,
    names::{MAX_NAME_LENGTH, Secret},
    people::Role,
    problem::{Problem, ProblemKind},
};
use sqlx::PgConnection;

use super::{
    Actor,
    logins::{FIRST_USER, open_login_for},
    tenant_for,
    users::{self, UserRow},
};
use crate::{
    Control, Result,
    events::{self, Edits, Entry},
    store::{Change, OrProblem},
};

/// The provider is asked only at a sign-on, so this is how long its word holds.
const LIFETIME: Duration = Duration::from_hours(12);
/// Leaves room for the number that tells namesakes apart.
const MAX_STEM: usize = MAX_NAME_LENGTH - 8;

/// Someone for whom a provider has vouched.
pub struct Visitor {
    pub issuer: String,
    /// The provider's lasting id for them.
    pub subject: String,
    /// What they would like to be called. It proves nothing.
    pub name: String,
    /// Or else why they get no role.
    pub grant: Result<Grant, String>,
    /// Why the provider did not say which groups they are in, if it did not.
    pub why_no_groups: Option<String>,
}

/// The role that a group gives.
#[derive(Clone, Debug, PartialEq)]
pub struct Grant {
    pub group: String,
    pub role: Role,
    pub tenant: Option<String>,
}

impl Grant {
    pub fn is_for_everyone(&self) -> bool {
        self.group == "*"
    }
}

impl Control {
    /// Makes or updates the visitor's user, and gives the secret for the browser's cookie.
    pub async fn sign_on(&self, visitor: &Visitor, source: IpAddr) -> Result<Secret> {
        let memdeck = Actor::system("single sign-on").calling_from(source);
        let mut change = self.change(&memdeck).await?;
        let known = known_user(change.db(), visitor).await?;
        let (grant, tenant) = match admission(change.db(), visitor, known.as_ref()).await? {
            Ok(admitted) => admitted,
            Err(cause) => return Err(turn_away(change, visitor, known, &cause).await?),
        };
        let user = match known {
            Some(before) => update(&mut change, before, grant, tenant).await?,
            None => create(&mut change, visitor, grant, tenant).await?,
        };
        let login = open_login_for(change.db(), user.id, LIFETIME).await?;
        let mut message = format!("{} logged in by single sign-on.", user.name);
        if let Some(cause) = &visitor.why_no_groups {
            message += &format!(" They got the role for everyone. {cause}");
        }
        let entry = Entry::new("user.logged-in", &user.name, message);
        events::record(change.db(), &Actor::system(&user.name).calling_from(source), entry).await?;
        change.commit().await?;
        Ok(login)
    }
}

async fn known_user(db: &mut PgConnection, visitor: &Visitor) -> Result<Option<UserRow>> {
    let query =
        sqlx::query_scalar("select name from users where sso_issuer = $1 and sso_subject = $2");
    let query = query.bind(&visitor.issuer).bind(&visitor.subject);
    let name: Option<String> = query.fetch_optional(&mut *db).await.or_problem()?;
    let Some(name) = name else { return Ok(None) };
    users::find(db, &name).await.map(Some)
}

/// The visitor's grant and the id of its tenant, or else why they may not come in.
async fn admission<'a>(
    db: &mut PgConnection,
    visitor: &'a Visitor,
    known: Option<&UserRow>,
) -> Result<Result<(&'a Grant, Option<i64>), String>> {
    if known.is_some_and(|user| user.disabled) {
        return Ok(Err("The user is disabled.".to_owned()));
    }
    let grant = match &visitor.grant {
        Ok(grant) => grant,
        Err(cause) => return Ok(Err(cause.clone())),
    };
    match tenant_for(db, grant.role, grant.tenant.as_deref()).await {
        Err(problem) if problem.kind == ProblemKind::Invalid => Ok(Err(problem.message)),
        tenant => Ok(Ok((grant, tenant?))),
    }
}

/// Ends the logins that an earlier word of the provider gave.
async fn turn_away(
    mut change: Change<'_>,
    visitor: &Visitor,
    known: Option<UserRow>,
    cause: &str,
) -> Result<Problem> {
    if let Some(user) = &known {
        users::end_logins(change.db(), user.id).await?;
    }
    let name = known.map_or_else(|| stem(&visitor.name), |user| user.name);
    let message = format!("Single sign-on as {name} was refused. {cause}");
    change
        .log(Entry::new("user.login-failed", name, message.clone()).severity(Severity::Warning))
        .await?;
    change.commit().await?;
    Ok(Problem::new(ProblemKind::Forbidden, format!("{message} Ask an admin.")))
}

/// A name that is taken stays its owner's: the visitor gets it with a number.
async fn create(
    change: &mut Change<'_>,
    visitor: &Visitor,
    grant: &Grant,
    tenant: Option<i64>,
) -> Result<UserRow> {
    let query = sqlx::query_scalar(
        "insert into users (name, role, tenant_id, sso_issuer, sso_subject)
         select free, $2, $3, $4, $5
         from generate_series(1, (select count(*) + 2 from users)) as number,
              concat($1::text, '-' || nullif(number, 1)) as free
         where free <> $6 and not exists (select from users where name = free)
         order by number limit 1 returning name",
    );
    let query = query.bind(stem(&visitor.name)).bind(grant.role.as_str()).bind(tenant);
    let query = query.bind(&visitor.issuer).bind(&visitor.subject).bind(FIRST_USER);
    let name: String = query.fetch_one(change.db()).await.or_problem()?;
    let user = users::find(change.db(), &name).await?;
    let Grant { group, role, .. } = grant;
    let message = format!("Created the user {name}, whom the group {group} makes {role}.");
    change.log(Entry::new("user.created", name, message).edits(user.facts())).await?;
    Ok(user)
}

async fn update(
    change: &mut Change<'_>,
    before: UserRow,
    grant: &Grant,
    tenant: Option<i64>,
) -> Result<UserRow> {
    let query = sqlx::query("update users set role = $2, tenant_id = $3 where id = $1");
    let query = query.bind(before.id).bind(grant.role.as_str()).bind(tenant);
    query.execute(change.db()).await.or_problem()?;
    let mut edits = Edits::default();
    edits.note("role", before.role, grant.role);
    edits.note_optional("tenant", before.tenant.as_ref(), grant.tenant.as_ref());
    let subject = format!("the user {}, by the group {}", before.name, grant.group);
    if let Some(message) = edits.sentence(&subject) {
        change.log(Entry::new("user.changed", &before.name, message).edits(edits)).await?;
    }
    Ok(before)
}

/// The nearest thing to `wanted` that a user may be named.
fn stem(wanted: &str) -> String {
    let lower = wanted.to_lowercase();
    let words = lower.split(|c: char| !users::fits_name(c)).filter(|word| !word.is_empty());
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
