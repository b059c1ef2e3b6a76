//! The first admin, logging in and logging out.

use std::{
    net::IpAddr,
    time::{Duration, Instant},
};

use memdeck_model::{
    events::Severity,
    names::Secret,
    people::{PASSWORD_LENGTHS, Role},
    problem::{Problem, ProblemKind},
};
use sqlx::PgConnection;

use super::{Actor, secrets};
use crate::{
    Control, Result,
    events::{self, Entry},
    store::{Change, OrProblem},
};

/// How long a login lasts.
pub const LOGIN_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
pub(super) const FIRST_USER: &str = "admin";

/// What a password was typed for.
#[derive(Clone, Copy)]
pub(super) enum Purpose {
    Login,
    PasswordChange,
}

impl Control {
    /// Whether no admin has a password yet.
    pub async fn needs_setup(&self) -> Result<bool> {
        no_admin(&mut *self.0.pool.acquire().await.or_problem()?).await
    }

    /// While that is so, a code for [`Self::finish_setup`]. It voids earlier ones.
    pub async fn issue_setup_code(&self) -> Result<Option<Secret>> {
        let mut change = self.change(&Actor::WORKER).await?;
        if !no_admin(change.db()).await? {
            return Ok(None);
        }
        let code = secrets::generate("");
        sqlx::query(
            "with voided as (delete from setup_codes)
             insert into setup_codes values ($1, now() + interval '1 day')",
        )
        .bind(secrets::hash(&code))
        .execute(change.db())
        .await
        .or_problem()?;
        change.commit().await?;
        Ok(Some(code))
    }

    /// Spends the one-time `code` to create the user `admin`, and logs them in.
    pub async fn finish_setup(
        &self,
        code: &Secret,
        password: &Secret,
        source: IpAddr,
    ) -> Result<Secret> {
        check_length("password", password)?;
        self.0.door.throttle.attempt(source, FIRST_USER, Instant::now())?;
        let hash = self.0.door.hasher.hash(password).await?;
        let actor = Actor::system(FIRST_USER).calling_from(source);
        let mut change = self.change(&actor).await?;
        let spent = sqlx::query("delete from setup_codes where hash = $1 and expires_at > now()")
            .bind(secrets::hash(code))
            .execute(change.db())
            .await
            .or_problem()?;
        if spent.rows_affected() == 0 || !no_admin(change.db()).await? {
            let message = "This link is used up or out of date. Memdeck prints a new one at each \
                           start until there is an admin.";
            return Err(Problem::invalid("code", message));
        }
        let user = create_first_user(&mut change, &hash).await?;
        let login = open_login(change.db(), user).await?;
        change.commit().await?;
        self.0.door.throttle.forgive(source, FIRST_USER);
        Ok(login)
    }

    pub(crate) async fn seed_admin(&self, password: &Secret) -> Result<()> {
        if password.expose().is_empty() || !self.needs_setup().await? {
            return Ok(());
        }
        if password.expose().chars().count() < *PASSWORD_LENGTHS.start() {
            tracing::warn!("the admin password is short enough to guess");
        }
        let hash = self.0.door.hasher.hash(password).await?;
        let mut change = self.change(&Actor::WORKER).await?;
        if no_admin(change.db()).await? {
            create_first_user(&mut change, &hash).await?;
        }
        change.commit().await
    }

    /// Checks a password, and gives the secret for the browser's cookie.
    pub async fn log_in(
        &self,
        username: &str,
        password: &Secret,
        source: IpAddr,
    ) -> Result<Secret> {
        let username = username.trim().to_lowercase();
        let wrong = || {
            Problem::new(ProblemKind::Unauthenticated, "Wrong user name or password.")
                .at("password")
        };
        let checked = self.check_password(&username, password, source, Purpose::Login).await?;
        let (user, hash) = checked.ok_or_else(wrong)?;
        let mut db = self.0.pool.begin().await.or_problem()?;
        // The check waited for the hasher, and the password may have been changed meanwhile.
        let unchanged = sqlx::query(
            "select from users where id = $1 and password_hash = $2 and not disabled for update",
        );
        if unchanged.bind(user).bind(hash).fetch_optional(&mut *db).await.or_problem()?.is_none() {
            return Err(wrong());
        }
        let login = open_login(&mut db, user).await?;
        let entry = Entry::new("user.logged-in", &username, format!("{username} logged in."));
        events::record(&mut db, &Actor::system(&username).calling_from(source), entry).await?;
        db.commit().await.or_problem()?;
        Ok(login)
    }

    /// The user's id and the hash that matched, if they may log in with `password`. A failure is
    /// logged, and counts towards the throttle.
    pub(super) async fn check_password(
        &self,
        username: &str,
        password: &Secret,
        source: IpAddr,
        purpose: Purpose,
    ) -> Result<Option<(i64, String)>> {
        self.0.door.throttle.attempt(source, username, Instant::now())?;
        let outcome = self.compare_password(username, password, source, purpose).await;
        if !matches!(outcome, Ok(None)) {
            self.0.door.throttle.forgive(source, username);
        }
        outcome
    }

    async fn compare_password(
        &self,
        username: &str,
        password: &Secret,
        source: IpAddr,
        purpose: Purpose,
    ) -> Result<Option<(i64, String)>> {
        let found: Option<(i64, Option<String>, bool)> =
            sqlx::query_as("select id, password_hash, disabled from users where name = $1")
                .bind(username)
                .fetch_optional(&self.0.pool)
                .await
                .or_problem()?;
        let stored = found.as_ref().and_then(|(_, hash, _)| hash.clone());
        let right = self.0.door.hasher.verify(password, stored).await?;
        let (subject, message) = match found {
            Some((user, Some(hash), false)) if right => return Ok(Some((user, hash))),
            Some((_, _, true)) => {
                (username, format!("A login as {username} failed: the user is disabled."))
            }
            Some(_) => (username, format!("A login as {username} gave the wrong password.")),
            // An unknown name is not logged: it may be a password in the wrong field.
            None => ("", "A login gave an unknown user name.".to_owned()),
        };
        let (actor, entry) = match purpose {
            Purpose::Login => (Actor::WORKER, Entry::new("user.login-failed", subject, message)),
            Purpose::PasswordChange => {
                let message = format!(
                    "{username} tried to change their password, and got the present one wrong."
                );
                (
                    Actor::system(username),
                    Entry::new("user.password-change-failed", username, message),
                )
            }
        };
        let mut db = self.0.pool.acquire().await.or_problem()?;
        events::record(&mut db, &actor.calling_from(source), entry.severity(Severity::Warning))
            .await?;
        Ok(None)
    }

    pub async fn log_out(&self, login: &Secret) -> Result<()> {
        sqlx::query("delete from logins where hash = $1")
            .bind(secrets::hash(login))
            .execute(&self.0.pool)
            .await
            .or_problem()?;
        self.announce();
        Ok(())
    }

    /// The user whose browser holds `login`.
    pub async fn actor_for_login(&self, login: &Secret) -> Result<Actor> {
        let found: Option<Actor> = sqlx::query_as(
            "select u.name, role, tenant_id, t.name as tenant, user_id, sso_subject is not null as single_sign_on
             from logins join users u on u.id = user_id left join tenants t on t.id = tenant_id
             where hash = $1 and expires_at > now() and not disabled",
        )
        .bind(secrets::hash(login))
        .fetch_optional(&self.0.pool)
        .await
        .or_problem()?;
        found.ok_or_else(|| {
            Problem::new(ProblemKind::Unauthenticated, "Your login has ended. Log in again.")
        })
    }
}

pub(super) fn check_length(field: &str, password: &Secret) -> Result<()> {
    if PASSWORD_LENGTHS.contains(&password.expose().chars().count()) {
        return Ok(());
    }
    let (least, most) = PASSWORD_LENGTHS.into_inner();
    Err(Problem::invalid(field, format!("Use {least} to {most} characters.")))
}

/// Users that a token has invited do not count: the first admin must still get in.
async fn no_admin(db: &mut PgConnection) -> Result<bool> {
    sqlx::query_scalar(
        "select not exists (select from users where role = 'admin' and password_hash is not null)",
    )
    .fetch_one(db)
    .await
    .or_problem()
}

async fn create_first_user(change: &mut Change<'_>, password_hash: &str) -> Result<i64> {
    // If someone was invited under that name, their link and logins do not pass to the admin.
    sqlx::query("delete from users where name = $1")
        .bind(FIRST_USER)
        .execute(change.db())
        .await
        .or_problem()?;
    change
        .log(Entry::new("user.created", FIRST_USER, format!("Created the user {FIRST_USER}.")))
        .await?;
    sqlx::query_scalar(
        "insert into users (name, role, password_hash) values ($1, $2, $3) returning id",
    )
    .bind(FIRST_USER)
    .bind(Role::Admin.as_str())
    .bind(password_hash)
    .fetch_one(change.db())
    .await
    .or_problem()
}

pub(super) async fn open_login(db: &mut PgConnection, user: i64) -> Result<Secret> {
    open_login_for(db, user, LOGIN_LIFETIME).await
}

pub(super) async fn open_login_for(
    db: &mut PgConnection,
    user: i64,
    lifetime: Duration,
) -> Result<Secret> {
    let login = secrets::generate("");
    sqlx::query("with seen as (update users set last_login_at = now() where id = $2) insert into logins values ($1, $2, now() + $3)")
        .bind(secrets::hash(&login))
        .bind(user)
        .bind(lifetime)
        .execute(db)
        .await
        .or_problem()?;
    Ok(login)
}
