//! Managing users.

use chrono::{DateTime, Utc};
use memdeck_model::{
    names::MAX_NAME_LENGTH,
    people::{Invitation, NewUser, Role, User, UserChange, UserState},
    problem::Problem,
};
use sqlx::{FromRow, PgConnection};

use super::{Actor, Permission, invitations, tenant_for};
use crate::{
    Control, Result,
    events::{Edits, Entry},
    store::OrProblem,
};

#[derive(FromRow)]
pub(super) struct UserRow {
    pub id: i64,
    pub name: String,
    #[sqlx(try_from = "String")]
    pub role: Role,
    pub tenant: Option<String>,
    pub disabled: bool,
    has_password: bool,
    pub single_sign_on: bool,
    logins: i64,
    last_login_at: Option<DateTime<Utc>>,
    created_at: DateTime<Utc>,
}

impl UserRow {
    fn is_working_admin(&self) -> bool {
        self.role == Role::Admin && self.has_password && !self.disabled
    }

    pub fn facts(&self) -> Edits {
        let mut facts = Edits::default();
        facts.note_optional("role", None, Some(self.role));
        facts.note_optional("tenant", None, self.tenant.as_ref());
        facts
    }
}

impl From<UserRow> for User {
    fn from(row: UserRow) -> Self {
        let UserRow { name, role, tenant, single_sign_on, last_login_at, created_at, .. } = row;
        let state = match (row.disabled, row.has_password || single_sign_on) {
            (true, _) => UserState::Disabled,
            (false, true) => UserState::Active,
            (false, false) => UserState::Invited,
        };
        Self {
            name,
            role,
            tenant,
            state,
            single_sign_on,
            logins: row.logins as u32,
            last_login_at,
            created_at,
        }
    }
}

async fn select(db: &mut PgConnection, name: Option<&str>) -> Result<Vec<UserRow>> {
    let query = sqlx::query_as(
        "select u.id, u.name, role, t.name as tenant, disabled, password_hash is not null as has_password,
                (select count(*) from logins where user_id = u.id and expires_at > now()) as logins,
                sso_subject is not null as single_sign_on, last_login_at, u.created_at
         from users u left join tenants t on t.id = tenant_id
         where $1::text is null or u.name = lower($1) order by u.name",
    );
    query.bind(name).fetch_all(db).await.or_problem()
}

pub(super) async fn find(db: &mut PgConnection, name: &str) -> Result<UserRow> {
    let found = select(db, Some(name)).await?.pop();
    found.ok_or_else(|| Problem::not_found(format!("There is no user named {name}.")))
}

pub(super) fn fits_name(c: char) -> bool {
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
async fn keep_an_admin(db: &mut PgConnection, before: &UserRow, field: &str) -> Result<()> {
    if before.is_working_admin() && !select(db, None).await?.iter().any(UserRow::is_working_admin) {
        let message = format!(
            "{} is the last admin who can log in with a password. Make another first.",
            before.name
        );
        return Err(Problem::conflict(field, message));
    }
    Ok(())
}

pub(super) async fn end_logins(db: &mut PgConnection, user: i64) -> Result<()> {
    sqlx::query("delete from logins where user_id = $1")
        .bind(user)
        .execute(db)
        .await
        .map(drop)
        .or_problem()
}

impl Control {
    pub async fn users(&self, actor: &Actor) -> Result<Vec<User>> {
        let mut db = self.read_with(actor, Permission::Administer).await?;
        Ok(select(&mut db, None).await?.into_iter().map(User::from).collect())
    }

    pub async fn invite_user(&self, actor: &Actor, new: NewUser) -> Result<Invitation> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let name = parse_name(&new.name)?;
        check_role(new.role)?;
        let tenant = tenant_for(change.db(), new.role, new.tenant.as_deref()).await?;
        let insert = sqlx::query(
            "insert into users (name, role, tenant_id) values ($1, $2, $3) on conflict do nothing",
        );
        let inserted =
            insert.bind(&name).bind(new.role.as_str()).bind(tenant).execute(change.db()).await;
        if inserted.or_problem()?.rows_affected() == 0 {
            return Err(Problem::conflict("name", format!("A user is already named {name}.")));
        }
        let user = find(change.db(), &name).await?;
        let invitation = invitations::issue(change.db(), &user).await?;
        let entry = Entry::new("user.invited", &name, format!("Invited {name} as {}.", new.role));
        change.log(entry.edits(user.facts())).await?;
        change.commit().await?;
        Ok(invitation)
    }

    pub async fn change_user(&self, actor: &Actor, name: &str, wanted: UserChange) -> Result<User> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let before = find(change.db(), name).await?;
        let (role, disabled) =
            (wanted.role.unwrap_or(before.role), wanted.disabled.unwrap_or(before.disabled));
        check_role(role)?;
        let tenant =
            wanted.tenant.as_deref().or(before.tenant.as_deref().filter(|_| role.needs_tenant()));
        if before.single_sign_on && (role, tenant) != (before.role, before.tenant.as_deref()) {
            let message = format!(
                "{} comes by single sign-on. Change their groups at the provider.",
                before.name
            );
            return Err(Problem::conflict("role", message));
        }
        let tenant = tenant_for(change.db(), role, tenant).await?;
        sqlx::query(
            "with voided as (delete from invitations where user_id = $1 and $4)
             update users set role = $2, tenant_id = $3, disabled = $4 where id = $1",
        )
        .bind(before.id)
        .bind(role.as_str())
        .bind(tenant)
        .bind(disabled)
        .execute(change.db())
        .await
        .or_problem()?;
        keep_an_admin(change.db(), &before, if disabled { "disabled" } else { "role" }).await?;
        if disabled {
            end_logins(change.db(), before.id).await?;
        }
        let after = find(change.db(), name).await?;
        let mut edits = Edits::default();
        edits.note("role", before.role, role);
        edits.note_optional("tenant", before.tenant.as_ref(), after.tenant.as_ref());
        edits.note("disabled", before.disabled, disabled);
        if let Some(message) = edits.sentence(&format!("the user {}", after.name)) {
            change.log(Entry::new("user.changed", &after.name, message).edits(edits)).await?;
        }
        change.commit().await?;
        Ok(after.into())
    }

    pub async fn delete_user(&self, actor: &Actor, name: &str) -> Result<()> {
        let mut change = self.change_with(actor, Permission::Administer).await?;
        let user = find(change.db(), name).await?;
        sqlx::query("delete from users where id = $1")
            .bind(user.id)
            .execute(change.db())
            .await
            .or_problem()?;
        keep_an_admin(change.db(), &user, "name").await?;
        let entry =
            Entry::new("user.deleted", &user.name, format!("Deleted the user {}.", user.name));
        change.log(entry.edits(user.facts().reversed())).await?;
        change.commit().await
    }

    /// Ends all of a user's logins. Anyone may end their own.
    pub async fn sign_out_user(&self, actor: &Actor, name: &str) -> Result<()> {
        if actor.user_id.is_none() || actor.name() != name {
            actor.require(Permission::Administer)?;
        }
        let mut change = self.unchecked_change(actor).await?;
        let user = find(change.db(), name).await?;
        end_logins(change.db(), user.id).await?;
        let message = format!("Signed {} out everywhere.", user.name);
        change.log(Entry::new("user.signed-out", &user.name, message)).await?;
        change.commit().await
    }
}
