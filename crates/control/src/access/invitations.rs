//! Choosing a password: through a one-time link, or by giving the present one.

use std::net::{IpAddr, Ipv4Addr};

use chrono::{TimeDelta, Utc};
use memdeck_model::{
    events::Severity,
    names::Secret,
    people::{INVITATION_DAYS, Invitation},
    problem::{Problem, ProblemKind},
};
use sqlx::{Connection, PgConnection};

use super::{
    Actor, Permission,
    logins::{Purpose, check_length, open_login},
    secrets,
    users::{self, UserRow},
};
use crate::{
    Control, DatabaseOptions, OpenError, Result,
    events::{self, Entry},
    store::{self, OrProblem},
};

/// Voids the user's earlier link.
pub(super) async fn issue(db: &mut PgConnection, user: &UserRow) -> Result<Invitation> {
    if user.single_sign_on {
        return Err(has_no_password(&user.name));
    }
    let (code, expires_at) =
        (secrets::generate(""), Utc::now() + TimeDelta::days(INVITATION_DAYS.into()));
    let query = sqlx::query(
        "insert into invitations values ($1, $2, $3)
         on conflict (user_id) do update set hash = excluded.hash, expires_at = excluded.expires_at",
    );
    query
        .bind(user.id)
        .bind(secrets::hash(&code))
        .bind(expires_at)
        .execute(db)
        .await
        .or_problem()?;
    Ok(Invitation { name: user.name.clone(), code, expires_at })
}

/// A password would let them in after their provider has stopped doing so.
fn has_no_password(name: &str) -> Problem {
    Problem::conflict("name", format!("{name} comes by single sign-on, and has no password."))
}

fn issued(user: &UserRow) -> Entry {
    let message = format!("Made a link with which {} can choose a password.", user.name);
    Entry::new("user.link-issued", &user.name, message)
}

/// For whoever has the database, and has lost a password: enables the user, and gives a link.
pub async fn reset_password(
    database: DatabaseOptions,
    name: &str,
) -> Result<Invitation, OpenError> {
    let mut connection = store::first_connection(&store::named(database)).await?;
    // An upgrade is for the leader to run, as an older one may still be at work.
    if store::applied_migrations(&mut connection).await?.is_empty() {
        store::migrate(&mut connection, None).await?;
    }
    store::check_not_newer(&mut connection).await?;
    store::check_not_older(&mut connection).await?;
    let mut db = connection.begin().await.or_problem()?;
    let user = users::find(&mut db, name).await?;
    let enable = sqlx::query("update users set disabled = false where id = $1").bind(user.id);
    enable.execute(&mut *db).await.or_problem()?;
    let invitation = issue(&mut db, &user).await?;
    events::record(
        &mut db,
        &Actor::system("command line"),
        issued(&user).severity(Severity::Warning),
    )
    .await?;
    db.commit().await.or_problem()?;
    connection.close().await.or_problem()?;
    Ok(invitation)
}

async fn invited(db: &mut PgConnection, code: &Secret) -> Result<(i64, String)> {
    let query = sqlx::query_as(
        "select id, name from invitations join users on id = user_id
         where hash = $1 and expires_at > now() and not disabled",
    );
    let found = query.bind(secrets::hash(code)).fetch_optional(db).await.or_problem()?;
    found.ok_or_else(|| {
        Problem::invalid("code", "This link is used up or out of date. Ask an admin for a new one.")
    })
}

/// Also ends the user's link, and their logins but `kept`.
async fn set_password(
    db: &mut PgConnection,
    user: i64,
    hash: &str,
    kept: Option<&Secret>,
) -> Result<()> {
    let update = sqlx::query(
        "with link as (delete from invitations where user_id = $1)
         update users set password_hash = $2 where id = $1",
    );
    update.bind(user).bind(hash).execute(&mut *db).await.or_problem()?;
    // A statement of its own, so that it sees a login for which the update had to wait.
    let others = sqlx::query("delete from logins where user_id = $1 and hash is distinct from $2");
    others.bind(user).bind(kept.map(secrets::hash)).execute(db).await.map(drop).or_problem()
}

impl Control {
    /// A new link for a user who has lost theirs, or their password, which holds until it is used.
    pub async fn renew_invitation(&self, actor: &Actor, name: &str) -> Result<Invitation> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let user = users::find(change.db(), name).await?;
        if user.disabled {
            return Err(Problem::conflict(
                "name",
                format!("{} is disabled. Enable them first.", user.name),
            ));
        }
        let invitation = issue(change.db(), &user).await?;
        change.log(issued(&user)).await?;
        change.commit().await?;
        Ok(invitation)
    }

    /// Whom a link is for. It does not spend the link.
    pub async fn invited_name(&self, code: &Secret) -> Result<String> {
        Ok(invited(&mut *self.0.pool.acquire().await.or_problem()?, code).await?.1)
    }

    /// Spends a link to set its user's password, and logs them in.
    pub async fn accept_invitation(
        &self,
        code: &Secret,
        password: &Secret,
        source: IpAddr,
    ) -> Result<Secret> {
        let actor = Actor::system(&self.invited_name(code).await?).calling_from(source);
        check_length("password", password)?;
        let hash = self.0.door.hasher.hash(password).await?;
        let mut change = self.change(&actor).await?;
        let (user, name) = invited(change.db(), code).await?;
        set_password(change.db(), user, &hash, None).await?;
        let login = open_login(change.db(), user).await?;
        let message = format!("{name} chose a password through a link.");
        change.log(Entry::new("user.password-changed", name, message)).await?;
        change.commit().await?;
        Ok(login)
    }

    /// Changes the actor's own password, and ends their logins but `this_login`.
    pub async fn change_password(
        &self,
        actor: &Actor,
        current: &Secret,
        new: &Secret,
        this_login: &Secret,
    ) -> Result<()> {
        let no_user = || Problem::new(ProblemKind::Forbidden, "A token has no password.");
        let (user, name) = (actor.user_id.ok_or_else(no_user)?, actor.name());
        if actor.single_sign_on {
            return Err(has_no_password(name));
        }
        check_length("new", new)?;
        let source = actor.source.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        if self.check_password(name, current, source, Purpose::PasswordChange).await?.is_none() {
            return Err(Problem::invalid("current", "That is not your present password."));
        }
        let hash = self.0.door.hasher.hash(new).await?;
        let mut change = self.unchecked_change(actor).await?;
        set_password(change.db(), user, &hash, Some(this_login)).await?;
        change
            .log(Entry::new(
                "user.password-changed",
                name,
                format!("{name} changed their password."),
            ))
            .await?;
        change.commit().await
    }
}
