//! Choosing a password: through a one-time link, or by giving the present one.

use std::net::{IpAddr, Ipv4Addr};

use memdeck_model::{
    names::Secret,
    problem::{Problem, ProblemKind},
};
use memdeck_store::{
    Result,
    events::{Author, NewEvent},
    logins, users,
};

use super::{
    actor::Actor,
    logins::{LOGIN_LIFETIME, LoginService, PasswordPurpose, check_length},
};

impl LoginService {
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
        if self
            .check_password(name, current, source, PasswordPurpose::PasswordChange)
            .await?
            .is_none()
        {
            return Err(Problem::invalid("current", "That is not your present password."));
        }
        let hash = self.hasher.hash(new).await?;
        let mut change = self.store.change(actor.author()).await?;
        logins::set_password(change.db(), user, &hash, Some(this_login)).await?;
        change
            .log(NewEvent::new(
                "user.password-changed",
                name,
                format!("{name} changed their password."),
            ))
            .await?;
        change.commit().await
    }
}
