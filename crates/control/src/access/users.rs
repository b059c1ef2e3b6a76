//! Users: the first admin, logging in and logging out.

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
    store::{Change, OrProblem, internal},
};

/// How long a login lasts.
pub const LOGIN_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
const FIRST_USER: &str = "admin";

impl Control {
    /// Whether there is no user yet.
    pub async fn needs_setup(&self) -> Result<bool> {
        no_users(&mut *self.0.pool.acquire().await.or_problem()?).await
    }

    /// While there is no user, a code for [`Self::finish_setup`]. It voids earlier ones.
    pub async fn issue_setup_code(&self) -> Result<Option<Secret>> {
        let mut change = self.change(&Actor::WORKER).await?;
        if !no_users(change.db()).await? {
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
        if !PASSWORD_LENGTHS.contains(&password.expose().chars().count()) {
            let (least, most) = PASSWORD_LENGTHS.into_inner();
            return Err(Problem::invalid("password", format!("Use {least} to {most} characters.")));
        }
        self.0.door.throttle.attempt(source, FIRST_USER, Instant::now())?;
        let hash = self.0.door.hasher.hash(password).await?;
        let actor = Actor::system(FIRST_USER);
        let mut change = self.change(&actor).await?;
        let spent = sqlx::query("delete from setup_codes where hash = $1 and expires_at > now()")
            .bind(secrets::hash(code))
            .execute(change.db())
            .await
            .or_problem()?;
        if spent.rows_affected() == 0 || !no_users(change.db()).await? {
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
        if no_users(change.db()).await? {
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
        self.0.door.throttle.attempt(source, &username, Instant::now())?;
        let outcome = self.check_password(&username, password, source).await;
        if !matches!(outcome, Ok(None)) {
            self.0.door.throttle.forgive(source, &username);
        }
        outcome?.ok_or_else(|| {
            Problem::new(ProblemKind::Unauthenticated, "Wrong user name or password.")
                .at("password")
        })
    }

    async fn check_password(
        &self,
        username: &str,
        password: &Secret,
        source: IpAddr,
    ) -> Result<Option<Secret>> {
        let found: Option<(i64, String)> =
            sqlx::query_as("select id, password_hash from users where name = $1")
                .bind(username)
                .fetch_optional(&self.0.pool)
                .await
                .or_problem()?;
        let (user, stored) = found.unzip();
        let right = self.0.door.hasher.verify(password, stored).await?;
        let mut db = self.0.pool.acquire().await.or_problem()?;
        match user {
            Some(user) if right => return open_login(&mut db, user).await.map(Some),
            Some(_) => {
                let message =
                    format!("A login as {username} from {source} gave the wrong password.");
                let entry = Entry::new("user.login-failed", username, message);
                events::record(&mut db, None, entry.severity(Severity::Warning)).await?;
            }
            // An unknown name is not logged: it may be a password in the wrong field.
            None => {}
        }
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
        let found: Option<(String, String)> = sqlx::query_as(
            "select name, role from logins join users on users.id = user_id
             where hash = $1 and expires_at > now()",
        )
        .bind(secrets::hash(login))
        .fetch_optional(&self.0.pool)
        .await
        .or_problem()?;
        let (name, role) = found.ok_or_else(|| {
            Problem::new(ProblemKind::Unauthenticated, "Your login has ended. Log in again.")
        })?;
        Ok(Actor { name: Some(name), role: role.parse().map_err(internal)? })
    }
}

async fn no_users(db: &mut PgConnection) -> Result<bool> {
    sqlx::query_scalar("select not exists (select from users)").fetch_one(db).await.or_problem()
}

async fn create_first_user(change: &mut Change<'_>, password_hash: &str) -> Result<i64> {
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

async fn open_login(db: &mut PgConnection, user: i64) -> Result<Secret> {
    let login = secrets::generate("");
    sqlx::query("insert into logins values ($1, $2, now() + $3)")
        .bind(secrets::hash(&login))
        .bind(user)
        .bind(LOGIN_LIFETIME)
        .execute(db)
        .await
        .or_problem()?;
    Ok(login)
}
