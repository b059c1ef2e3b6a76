//! Managing users.

use memdeck_model::{
    names::MAX_NAME_LENGTH,
    people::{Invitation, NewUser, Permission, Role, User, UserChange},
    problem::Problem,
};
use memdeck_store::{
    Db, Edits, NewEvent, Result, Store, logins,
    users::{self, UserRow},
};

use super::actor::{Actor, tenant_for};

pub struct UserService {
    pub(crate) store: Store,
}

pub(crate) fn fits_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || "._-+@".contains(c)
}

fn parse_name(typed: &str) -> Result<String> {
    let name = typed.trim().to_lowercase();
    if name.len() > MAX_NAME_LENGTH
        || !name.starts_with(|c: char| c.is_ascii_alphanumeric())
        || !name.chars().all(fits_name)
    {
        let message = format!(
            "Use up to {MAX_NAME_LENGTH} letters, digits and . _ - + @, beginning with a letter or digit."
        );
        return Err(Problem::invalid("name", message));
    }
    Ok(name)
}

fn check_role(role: Role) -> Result<()> {
    match role {
        Role::Gateway => Err(Problem::invalid("role", "That role is for tokens.")),
        _ => Ok(()),
    }
}

/// Refuses a change, already written, that has left no admin who can log in.
async fn keep_an_admin(db: &mut Db, before: &UserRow, field: &str) -> Result<()> {
    if before.is_working_admin()
        && !users::list(db, None).await?.iter().any(UserRow::is_working_admin)
    {
        let name: &str = &before.name;
        let message =
            format!("{name} is the last admin who can log in with a password. Make another first.");
        return Err(Problem::conflict(field, message));
    }
    Ok(())
}

impl UserService {
    pub async fn list(&self, actor: &Actor) -> Result<Vec<User>> {
        let mut db = actor.read(&self.store, Permission::Administer).await?;
        Ok(users::list(&mut db, None).await?.into_iter().map(User::from).collect())
    }

    pub async fn invite(&self, actor: &Actor, new: NewUser) -> Result<Invitation> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let name = parse_name(&new.name)?;
        check_role(new.role)?;
        let tenant = tenant_for(change.db(), new.role, new.tenant.as_deref()).await?;
        if !users::insert(change.db(), &name, new.role, tenant).await? {
            return Err(Problem::conflict("name", format!("A user is already named {name}.")));
        }
        let user = users::find(change.db(), &name).await?;
        let invitation = users::invite(change.db(), &user).await?;
        let message = format!("Invited {name} as {}.", new.role);
        change.log(NewEvent::new("user.invited", &name, message).edits(user.facts())).await?;
        change.commit().await?;
        Ok(invitation)
    }

    /// A new link for a user who has lost theirs, or their password, which holds until it is used.
    pub async fn renew_invitation(&self, actor: &Actor, name: &str) -> Result<Invitation> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let user = users::find(change.db(), name).await?;
        if user.disabled {
            let message = format!("{} is disabled. Enable them first.", user.name);
            return Err(Problem::conflict("name", message));
        }
        let invitation = users::invite(change.db(), &user).await?;
        change.log(users::invitation_event(&user)).await?;
        change.commit().await?;
        Ok(invitation)
    }

    pub async fn update(&self, actor: &Actor, name: &str, wanted: UserChange) -> Result<User> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let before = users::find(change.db(), name).await?;
        let (role, disabled) =
            (wanted.role.unwrap_or(before.role), wanted.disabled.unwrap_or(before.disabled));
        check_role(role)?;
        let tenant =
            wanted.tenant.as_deref().or(before.tenant.as_deref().filter(|_| role.needs_tenant()));
        if before.single_sign_on && (role, tenant) != (before.role, before.tenant.as_deref()) {
            let name: &str = &before.name;
            let message =
                format!("{name} comes by single sign-on. Change their groups at the provider.");
            return Err(Problem::conflict("role", message));
        }
        let tenant = tenant_for(change.db(), role, tenant).await?;
        users::update(change.db(), before.id, role, tenant, disabled).await?;
        keep_an_admin(change.db(), &before, if disabled { "disabled" } else { "role" }).await?;
        if disabled {
            logins::end_all(change.db(), before.id).await?;
        }
        let after = users::find(change.db(), name).await?;
        let mut edits = Edits::default();
        edits.note("role", before.role, role);
        edits.note_optional("tenant", before.tenant.as_ref(), after.tenant.as_ref());
        edits.note("disabled", before.disabled, disabled);
        if let Some(message) = edits.sentence(&format!("the user {}", after.name)) {
            change.log(NewEvent::new("user.changed", &after.name, message).edits(edits)).await?;
        }
        change.commit().await?;
        Ok(after.into())
    }

    pub async fn delete(&self, actor: &Actor, name: &str) -> Result<()> {
        let mut change = actor.change(&self.store, Permission::Administer).await?;
        let user = users::find(change.db(), name).await?;
        users::delete(change.db(), &user.name).await?;
        keep_an_admin(change.db(), &user, "name").await?;
        let entry =
            NewEvent::new("user.deleted", &user.name, format!("Deleted the user {}.", user.name));
        change.log(entry.edits(user.facts().reversed())).await?;
        change.commit().await
    }

    /// Ends all of a user's logins. Anyone may end their own.
    pub async fn sign_out(&self, actor: &Actor, name: &str) -> Result<()> {
        if actor.principal.user_id.is_none() || actor.name() != name {
            actor.require(Permission::Administer)?;
        }
        let mut change = self.store.change(actor.author()).await?;
        let user = users::find(change.db(), name).await?;
        logins::end_all(change.db(), user.id).await?;
        let message = format!("Signed {} out everywhere.", user.name);
        change.log(NewEvent::new("user.signed-out", &user.name, message)).await?;
        change.commit().await
    }
}
