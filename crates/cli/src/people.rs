//! `memdeck user` and `memdeck token`.

use chrono::{TimeDelta, Utc};
use clap::{Args, Subcommand, value_parser};
use memdeck_model::people::{
    Invitation, IssuedToken, NewToken, NewUser, Role, Token, User, UserChange,
};
use serde_json::Value;

use crate::{
    failure::Result,
    print::{columns, optional, time},
    session::{ApiSession, part, typed},
};

#[derive(Args)]
pub struct NewUserArguments {
    name: String,
    /// admin, operator, viewer, tenant-admin or tenant-viewer; for a token, also gateway
    #[arg(long)]
    role: Role,
    /// For a tenant's roles
    #[arg(long, value_name = "NAME")]
    tenant: Option<String>,
}

#[derive(Subcommand)]
pub enum UserVerb {
    /// List users
    List,
    /// Invite a user, and print the link with which they choose a password
    Add(NewUserArguments),
    /// Change a user
    Set {
        name: String,
        /// Their new role
        #[arg(long)]
        role: Option<Role>,
        /// For a tenant's roles
        #[arg(long, value_name = "NAME")]
        tenant: Option<String>,
        /// Whether they are kept from logging in
        #[arg(long)]
        disabled: Option<bool>,
    },
    /// Print a new link with which a user chooses a password
    Invite { name: String },
    /// End all of a user's logins
    SignOut { name: String },
    /// Delete a user
    Remove { name: String },
}

pub(crate) fn link(session: &ApiSession, invitation: &Invitation) -> String {
    format!("{}/join?code={}", session.url, part(invitation.code.expose()))
}

fn invite(session: &ApiSession, answer: &Value) -> Result {
    let invitation: Invitation = typed(answer)?;
    let (name, until) = (&invitation.name, time(invitation.expires_at));
    let sentence = format!("{name} can choose a password with this link, once, until {until}:");
    session.reveal(answer, &sentence, &link(session, &invitation))
}

pub(crate) fn run_for_user(session: &ApiSession, verb: UserVerb) -> Result {
    let path = |name: &str| format!("/users/{}", part(name));
    match verb {
        UserVerb::List => session.list(
            "/users",
            columns! { |user: User|
                "NAME" => user.name,
                "ROLE" => user.role,
                "TENANT" => optional(user.tenant.as_ref()),
                "STATE" => match user.single_sign_on {
                    true => format!("{} (single sign-on)", user.state),
                    false => user.state.to_string(),
                },
                "LAST LOGIN" => optional(user.last_login_at.map(time)),
            },
        ),
        UserVerb::Add(NewUserArguments { name, role, tenant }) => {
            invite(session, &session.post("/users", NewUser { name, role, tenant })?)
        }
        UserVerb::Set { name, role, tenant, disabled } => {
            let answer = session.patch(&path(&name), UserChange { role, tenant, disabled })?;
            session.done(&answer, &format!("Saved the user {name}."))
        }
        UserVerb::Invite { name } => {
            invite(session, &session.post(&format!("{}/invitation", path(&name)), ())?)
        }
        UserVerb::SignOut { name } => session
            .remove(&format!("{}/logins", path(&name)), &format!("Signed {name} out everywhere.")),
        UserVerb::Remove { name } => {
            session.remove(&path(&name), &format!("Deleted the user {name}."))
        }
    }
}

#[derive(Subcommand)]
pub enum TokenVerb {
    /// List API tokens
    List,
    /// Create an API token, and print it
    Add {
        #[command(flatten)]
        token: NewUserArguments,
        /// With the role gateway: makes a routing token, for an application that talks straight to
        /// this bucket's nodes, and so is trusted
        #[arg(long, value_name = "NAME")]
        bucket: Option<String>,
        /// When it ends. By default it does not
        #[arg(long, value_name = "DAYS", value_parser = value_parser!(u16).range(1..))]
        expires_in_days: Option<u16>,
    },
    /// Revoke an API token
    Remove {
        /// Its name or id
        token: String,
    },
}

pub(crate) fn run_for_token(session: &ApiSession, verb: TokenVerb) -> Result {
    match verb {
        TokenVerb::List => session.list(
            "/tokens",
            columns! { |token: Token|
                "ID" => token.id,
                "NAME" => token.name,
                "ROLE" => token.role,
                "TENANT" => optional(token.tenant),
                "EXPIRES" => optional(token.expires_at.map(time)),
                "LAST USED" => optional(token.last_used_at.map(time)),
                "BUCKET" => optional(token.bucket),
            },
        ),
        TokenVerb::Add {
            token: NewUserArguments { name, role, tenant },
            bucket,
            expires_in_days,
        } => {
            let expires_at = expires_in_days.map(|days| Utc::now() + TimeDelta::days(days.into()));
            let answer =
                session.post("/tokens", NewToken { name, role, tenant, bucket, expires_at })?;
            let IssuedToken { name, token, .. } = typed(&answer)?;
            let sentence = format!("Created the token {name}. It is shown this once:");
            session.reveal(&answer, &sentence, token.expose())
        }
        TokenVerb::Remove { token } => {
            let (path, Token { name, .. }) = session.find("/tokens", "token", &token)?;
            session.remove(&path, &format!("Revoked the token {name}."))
        }
    }
}
