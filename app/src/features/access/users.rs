//! Users: the list, and inviting, changing, disabling and deleting one.

use super::{actions, data::UsersData, roles};
use crate::{browser, features::prelude::*};

fn role(user: &User) -> String {
    let role = roles::name(user.role, user.tenant.as_deref());
    if user.single_sign_on { format!("{role}, by single sign-on") } else { role }
}

fn for_users(role: Role) -> bool {
    role != Role::Gateway
}

fn state(user: Memo<User>) -> AnyView {
    live_badge(move || match user.read().state {
        UserState::Invited => (Tone::Neutral, "Invited"),
        UserState::Active => (Tone::Good, "Active"),
        UserState::Disabled => (Tone::Warning, "Disabled"),
    })
}

fn buttons(live: Live<UsersData>, user: Memo<User>) -> Vec<AnyView> {
    let disabled = move || user.read().state == UserState::Disabled;
    let signs_on = move || user.read().single_sign_on;
    let edit = move || live.peek(|data| edit(user.get(), data));
    let link = Button::quiet("New link").opens_on(Administer, user, renew);
    let sign_out = Button::quiet("Sign out").opens_on(Administer, user, sign_out);
    let enable = Button::quiet("Enable").opens_on(Administer, user, enable);
    let disable = Button::quiet("Disable").opens_on(Administer, user, disable);
    vec![
        invisible_if(signs_on, Button::quiet("Edit").opens(Administer, edit)),
        invisible_if(move || disabled() || signs_on(), link),
        invisible_if(move || user.read().logins == 0, sign_out),
        any_view! { <span class="either" hidden=move || !disabled()>{enable}</span> },
        any_view! { <span class="either" hidden=disabled>{disable}</span> },
        Button::quiet("Delete").opens_on(Administer, user, delete),
    ]
}

pub fn page(live: Live<UsersData>) -> AnyView {
    let name = |user: Memo<User>| {
        let name = user.get_untracked().name;
        any_view! { <span class="subject">{name}</span> {small_text(move || user.with(role))} }
    };
    let last_login = move |user: &User| match user.last_login_at {
        Some(at) => live.with(|data| format::ago(at.timestamp(), data.now)),
        None => "Never".to_owned(),
    };
    let table = Table {
        noun: "users",
        rows: live.part(|data| data.users.clone()),
        id: |user| user.name.clone(),
        columns: vec![
            Column::new("Name", name).by_text(|user| user.name.clone()),
            Column::new("State", state).by_text(|user| user.state.to_string()).class("state"),
            Column::shown("Last login", last_login)
                .by_number(|user| Some(user.last_login_at?.timestamp() as f64))
                .class("steady"),
            Column::number("Logins", |user: &User| Some(user.logins.into()), format::number),
            Column::actions(Administer, move |user| buttons(live, user)),
        ],
    };
    let add = Button::add("Invite user").opens(Administer, move || live.peek(invite));
    let words = |user: &User| format!("{} {} {}", user.name, role(user), user.state);
    let summary = "Who can log in to the console, and what each may do";
    list_page("Users", summary, vec![add], table.browsable(words, ().into_any()))
}

fn link(Invitation { name, code, .. }: &Invitation) -> Followup {
    let link = format!("{}/join?code={}", browser::console_url(), code.expose());
    let shown = Dialog::new(format!("The link for {name}")).secret("Link", &link.into()).text(format!(
        "Whoever opens it chooses the password of {name}. It works once, for {INVITATION_DAYS} days."
    ));
    Followup::default().then(shown)
}

fn invite(data: &Loaded<UsersData>) -> Dialog {
    let hint = "What they log in as. An email address will do.";
    let dialog = Dialog::new("Invite a user").field(Field::text("name", "User name").hint(hint));
    let dialog = roles::fields(dialog, for_users, (Role::Viewer, None), &data.tenant_names);
    dialog.action("Make link", async |values| {
        let (name, tenant) = (values.text("name"), values.optional("tenant"));
        let user = NewUser { name, role: values.parse("role")?, tenant };
        Ok(link(&actions::invite_user(user).await?))
    })
}

fn edit(user: User, data: &Loaded<UsersData>) -> Dialog {
    let dialog = Dialog::new(format!("Edit {}", user.name));
    let had = (user.role, user.tenant.as_deref());
    roles::fields(dialog, for_users, had, &data.tenant_names).action("Save", async move |values| {
        let role: Role = values.parse("role")?;
        // A role over all tenants must be refused while the form still names one.
        let widens = values.changed("role") && !role.needs_tenant();
        let change = UserChange {
            role: values.if_changed("role", role),
            tenant: (widens || values.changed("tenant")).then(|| values.text("tenant")),
            disabled: None,
        };
        actions::change_user(user.name.clone(), change).await?;
        Ok(Followup::done(format!("Saved the user {}.", user.name)))
    })
}

fn renew(user: User) -> Dialog {
    Dialog::new(format!("Make a new link for {}?", user.name))
        .text("With it they choose a new password. Any earlier link stops working, and their present password holds until the new link is used.")
        .action("Make link", async move |_| {
            Ok(link(&actions::renew_invitation(user.name.clone()).await?))
        })
}

/// A confirmation of something that ends the user's logins.
fn ending(title: String, words: &str, user: &User) -> Dialog {
    let figures = vec![("Role", role(user)), ("Logins that end", user.logins.to_string())];
    Dialog::new(title).text(words).figures(figures).destructive()
}

fn sign_out(user: User) -> Dialog {
    let words = "Their open pages go back to the login page. They can log in again.";
    let dialog = ending(format!("Sign {} out everywhere?", user.name), words, &user);
    let done = format!("Signed {} out everywhere.", user.name);
    dialog.confirm("Sign out everywhere", done, move || actions::sign_out_user(user.name.clone()))
}

fn switch(dialog: Dialog, label: &'static str, name: String, disabled: bool) -> Dialog {
    dialog.action(label, async move |_| {
        let change = UserChange { disabled: Some(disabled), ..UserChange::default() };
        actions::change_user(name.clone(), change).await?;
        let done = if disabled { "Disabled" } else { "Enabled" };
        Ok(Followup::done(format!("{done} the user {name}.")))
    })
}

fn disable(user: User) -> Dialog {
    let words = "They cannot log in until they are enabled again, and their link stops working. API tokens belong to no user, and stay.";
    switch(ending(format!("Disable {}?", user.name), words, &user), "Disable user", user.name, true)
}

fn enable(user: User) -> Dialog {
    let dialog = Dialog::new(format!("Enable {}?", user.name)).text(if user.single_sign_on {
        "They can log in again by single sign-on, if one of their groups has a role."
    } else {
        "They can log in again with their password. If they never chose one, make them a new link."
    });
    switch(dialog, "Enable user", user.name, false)
}

fn delete(user: User) -> Dialog {
    let words = if user.single_sign_on {
        "Their next single sign-on makes the user again. To keep them out, disable them instead."
    } else {
        "They can no longer log in. The event log keeps what they did."
    };
    let done = format!("Deleted the user {}.", user.name);
    let dialog = ending(format!("Delete {}?", user.name), words, &user).confirm_name(&user.name);
    dialog.confirm("Delete user", done, move || actions::delete_user(user.name.clone()))
}
