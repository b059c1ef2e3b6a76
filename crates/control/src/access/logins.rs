//! The first admin, logging in and out, and choosing a password.

use std::{
    net::{IpAddr, Ipv4Addr},
    time::{Duration, Instant},
};

use memdeck_model::{
    events::Severity,
    names::Secret,
    people::PASSWORD_LENGTHS,
    problem::{Problem, ProblemKind},
};
use memdeck_store::{
    Author, ConfigTransaction, NewEvent, Result, Store, events, logins, secrets, users,
};

use super::{actor::Actor, passwords::PasswordHashing, throttle::LoginThrottle};

/// How long a login lasts.
pub const LOGIN_LIFETIME: Duration = Duration::from_secs(7 * 24 * 3600);
pub(crate) const FIRST_USER: &str = "admin";

/// What a password was typed for.
#[derive(Clone, Copy)]
enum PasswordPurpose {
    Login,
    PasswordChange,
}

pub struct LoginService {
    pub(super) store: Store,
    throttle: LoginThrottle,
    hasher: PasswordHashing,
}

impl LoginService {
    pub(crate) fn new(store: Store) -> Self {
        Self { store, throttle: LoginThrottle::default(), hasher: PasswordHashing::default() }
    }

    /// Whether no admin has a password yet.
    pub async fn needs_setup(&self) -> Result<bool> {
        logins::lacks_admin(&mut *self.store.connect().await?).await
    }

    /// While that is so, a code for [`Self::finish_setup`]. It voids earlier ones.
    pub async fn issue_setup_code(&self) -> Result<Option<Secret>> {
        let mut change = self.store.change(Author::MEMDECK).await?;
        if !logins::lacks_admin(change.db()).await? {
            return Ok(None);
        }
        let code = secrets::generate("");
        logins::replace_setup_code(change.db(), &code).await?;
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
        self.throttle.attempt(source, FIRST_USER, Instant::now())?;
        let hash = self.hasher.hash(password).await?;
        let author = Author::named(FIRST_USER).calling_from(source);
        let mut change = self.store.change(author).await?;
        let is_valid: bool = logins::spend_setup_code(change.db(), code).await?;
        if !is_valid || !logins::lacks_admin(change.db()).await? {
            let message = "This link is used up or out of date. Memdeck prints a new one at each \
                           start until there is an admin.";
            return Err(Problem::invalid("code", message));
        }
        let user = create_first_user(&mut change, &hash).await?;
        let login = logins::open(change.db(), user, LOGIN_LIFETIME).await?;
        change.commit().await?;
        self.throttle.refund(source, FIRST_USER);
        Ok(login)
    }

    pub(crate) async fn seed_admin(&self, password: &Secret) -> Result<()> {
        if password.expose().is_empty() || !self.needs_setup().await? {
            return Ok(());
        }
        if password.expose().chars().count() < *PASSWORD_LENGTHS.start() {
            tracing::warn!("the admin password is short enough to guess");
        }
        let hash = self.hasher.hash(password).await?;
        let mut change = self.store.change(Author::MEMDECK).await?;
        if logins::lacks_admin(change.db()).await? {
            create_first_user(&mut change, &hash).await?;
        }
        change.commit().await
    }

    /// Checks a password, and gives the secret for the browser's cookie.
    pub async fn log_in(&self, name: &str, password: &Secret, source: IpAddr) -> Result<Secret> {
        let username = name.trim().to_lowercase();
        let message = "Wrong user name or password.";
        let wrong = || Problem::new(ProblemKind::Unauthenticated, message).at("password");
        let checked = self.check_password(&username, password, source, PasswordPurpose::Login);
        let (user, hash) = checked.await?.ok_or_else(wrong)?;
        let mut db = self.store.begin().await?;
        // The check waited for the hasher, and the password may have been changed meanwhile.
        if !logins::lock_if_unchanged(&mut db, user, &hash).await? {
            return Err(wrong());
        }
        let login = logins::open(&mut db, user, LOGIN_LIFETIME).await?;
        let entry = NewEvent::new("user.logged-in", &username, format!("{username} logged in."));
        events::record(&mut db, &Author::named(&username).calling_from(source), entry).await?;
        db.commit().await?;
        Ok(login)
    }

    /// The user's id and the hash that matched, if they may log in with `password`. A failure is
    /// logged, and counts towards the throttle.
    async fn check_password(
        &self,
        username: &str,
        password: &Secret,
        source: IpAddr,
        purpose: PasswordPurpose,
    ) -> Result<Option<(i64, String)>> {
        self.throttle.attempt(source, username, Instant::now())?;
        let outcome = self.compare_password(username, password, source, purpose).await;
        if !matches!(outcome, Ok(None)) {
            self.throttle.refund(source, username);
        }
        outcome
    }

    async fn compare_password(
        &self,
        username: &str,
        password: &Secret,
        source: IpAddr,
        purpose: PasswordPurpose,
    ) -> Result<Option<(i64, String)>> {
        let found: Option<(i64, Option<String>, bool)> =
            logins::password_of(&mut *self.store.connect().await?, username).await?;
        let stored = found.as_ref().and_then(|(_, hash, _)| hash.clone());
        let right = self.hasher.verify(password, stored).await?;
        let (subject, message) = match found {
            Some((user, Some(hash), false)) if right => return Ok(Some((user, hash))),
            Some((_, _, true)) => {
                (username, format!("A login as {username} failed: the user is disabled."))
            }
            Some(_) => (username, format!("A login as {username} gave the wrong password.")),
            // An unknown name is not logged: it may be a password in the wrong field.
            None => ("", "A login gave an unknown user name.".to_owned()),
        };
        let (author, entry) = match purpose {
            PasswordPurpose::Login => {
                (Author::MEMDECK, NewEvent::new("user.login-failed", subject, message))
            }
            PasswordPurpose::PasswordChange => {
                let message = format!(
                    "{username} tried to change their password, and got the present one wrong."
                );
                let kind = "user.password-change-failed";
                (Author::named(username), NewEvent::new(kind, username, message))
            }
        };
        let (author, entry) = (author.calling_from(source), entry.severity(Severity::Warning));
        events::record(&mut *self.store.connect().await?, &author, entry).await?;
        Ok(None)
    }

    pub async fn log_out(&self, login: &Secret) -> Result<()> {
        logins::end(&mut *self.store.connect().await?, login).await?;
        self.store.announce();
        Ok(())
    }

    /// The user whose browser holds `login`.
    pub async fn actor(&self, login: &Secret) -> Result<Actor> {
        let found = logins::principal(&mut *self.store.connect().await?, login).await?;
        found.map(Actor::new).ok_or_else(|| {
            Problem::new(ProblemKind::Unauthenticated, "Your login has ended. Log in again.")
        })
    }

    /// Whom a link is for. It does not spend the link.
    pub async fn invited_name(&self, code: &Secret) -> Result<String> {
        Ok(users::invited(&mut *self.store.connect().await?, code).await?.1)
    }

    /// Spends a link to set its user's password, and logs them in.
    pub async fn accept_invitation(
        &self,
        code: &Secret,
        password: &Secret,
        source: IpAddr,
    ) -> Result<Secret> {
        let author = Author::named(&self.invited_name(code).await?).calling_from(source);
        check_length("password", password)?;
        let hash = self.hasher.hash(password).await?;
        let mut change = self.store.change(author).await?;
        let (user, name) = users::invited(change.db(), code).await?;
        logins::set_password(change.db(), user, &hash, None).await?;
        let login = logins::open(change.db(), user, LOGIN_LIFETIME).await?;
        let message = format!("{name} chose a password through a link.");
        change.log(NewEvent::new("user.password-changed", name, message)).await?;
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
        let (user, name) = (actor.principal.user_id.ok_or_else(no_user)?, actor.name());
        if actor.principal.single_sign_on {
            return Err(users::has_no_password(name));
        }
        check_length("new", new)?;
        let source = actor.source.unwrap_or(Ipv4Addr::UNSPECIFIED.into());
        let checked = self.check_password(name, current, source, PasswordPurpose::PasswordChange);
        if checked.await?.is_none() {
            return Err(Problem::invalid("current", "That is not your present password."));
        }
        let hash = self.hasher.hash(new).await?;
        let mut change = self.store.change(actor.author()).await?;
        logins::set_password(change.db(), user, &hash, Some(this_login)).await?;
        let message = format!("{name} changed their password.");
        change.log(NewEvent::new("user.password-changed", name, message)).await?;
        change.commit().await
    }
}

fn check_length(field: &str, password: &Secret) -> Result<()> {
    if PASSWORD_LENGTHS.contains(&password.expose().chars().count()) {
        return Ok(());
    }
    let (least, most) = PASSWORD_LENGTHS.into_inner();
    Err(Problem::invalid(field, format!("Use {least} to {most} characters.")))
}

async fn create_first_user(change: &mut ConfigTransaction, password_hash: &str) -> Result<i64> {
    // If someone was invited under that name, their link and logins do not pass to the admin.
    users::delete(change.db(), FIRST_USER).await?;
    let message = format!("Created the user {FIRST_USER}.");
    change.log(NewEvent::new("user.created", FIRST_USER, message)).await?;
    users::insert_admin(change.db(), FIRST_USER, password_hash).await
}
