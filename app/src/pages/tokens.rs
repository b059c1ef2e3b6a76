//! API tokens: the list, and creating and revoking one.

use leptos::prelude::*;
use memdeck_model::{
    people::{NewToken, Role, Token},
    problem::parse_field,
};

use crate::{
    actions, browser,
    console::Console,
    format::{self, Detail},
    live::Live,
    ui::{
        Button, Choice, Column, Dialog, Field, Icon, Outcome, Table, empty_state, page_header, text,
    },
};

fn last_use(token: &Token, now: i64) -> String {
    // It is only recorded to the minute.
    token.last_used_at.map_or("Never".to_owned(), |at| match now - at.timestamp() {
        ..120 => "Just now".to_owned(),
        _ => format::ago(at.timestamp(), now),
    })
}

pub fn page(live: Live) -> AnyView {
    let console = Console::current();
    let table = Table {
        noun: "tokens",
        rows: live.part(|data| data.tokens.clone()),
        id: |token| token.id.to_string(),
        columns: vec![
            Column::text("Name", |token: &Token| token.name.clone()).class("subject"),
            Column::text("Role", |token: &Token| token.role.to_string()),
            Column::new("Created", move |token: Memo<Token>| {
                text(move || {
                    console.time(token.read().created_at.timestamp(), Detail::DayAndSecond)
                })
            })
            .by_number(|token| Some(token.created_at.timestamp() as f64))
            .optional(),
            Column::new("Last used", move |token: Memo<Token>| {
                text(move || live.with(|data| last_use(&token.read(), data.now)))
            })
            .by_number(|token| Some(token.last_used_at?.timestamp() as f64))
            .class("steady"),
            Column::actions(move |token: Memo<Token>| {
                vec![
                    Button::quiet("Revoke")
                        .opens(move || revoke(token.get(), live.peek(|data| data.now))),
                ]
            }),
        ],
    };
    let add = || Button::add("Create token").opens(|| create(Role::Admin));
    let advice =
        "A token lets a script use the REST API, or a standalone gateway follow this console.";
    let empty = empty_state(Icon::Key, "No API tokens yet", advice, Some(add()));
    let summary = "Logins for scripts and standalone gateways";
    view! {
        {page_header("API tokens".into_any(), summary.into_any(), vec![add()])}
        <section class="card">{table.browsable(|token| format!("{} {}", token.name, token.role), empty)}</section>
    }
    .into_any()
}

/// The command that starts a standalone gateway.
pub fn gateway_command(console_url: &str, token: &str) -> String {
    format!(
        "export MEMDECK_TOKEN={token}\nmemdeck gateway --console {console_url} --listen 0.0.0.0:11212"
    )
}

pub fn create(role: Role) -> Dialog {
    let roles = vec![
        Choice::new(Role::Admin.as_str(), "Admin: everything in the API"),
        Choice::new(Role::Gateway.as_str(), "Gateway: what a gateway needs, and nothing else"),
    ];
    Dialog::new("Create an API token")
        .field(
            Field::text("name", "Name")
                .hint("Who or what will use it. The event log shows this name."),
        )
        .field(Field::choice("role", "Role", roles).value(role.as_str()))
        .action("Create token", async |values| {
            let role = parse_field("role", &values.text("role"))?;
            let issued = actions::create_token(NewToken {
                name: values.text("name"),
                role,
                tenant: None,
                expires_at: None,
            })
            .await??;
            let (token, url) = (issued.token.expose(), browser::origin());
            let shown =
                Dialog::new(format!("The token {}", issued.name)).secret("Token", &issued.token);
            Ok(Outcome::default().then(match role {
                Role::Gateway => shown.code("Start a gateway", gateway_command(&url, token)),
                _ => shown.code(
                    "Try it",
                    format!("curl -H 'Authorization: Bearer {token}' \\\n  {url}/api/v1/buckets"),
                ),
            }))
        })
}

fn revoke(token: Token, now: i64) -> Dialog {
    Dialog::new(format!("Revoke {}?", token.name))
        .text("Whatever uses this token is refused from now on. A gateway that uses it keeps serving its last snapshot, but hears of no change.")
        .figures(vec![("Role", token.role.to_string()), ("Last used", last_use(&token, now))])
        .destructive()
        .action("Revoke token", async move |_| {
            actions::revoke_token(token.id).await??;
            Ok(Outcome::done(format!("Revoked the token {}.", token.name)))
        })
}
