//! API tokens: the list, and creating and revoking one.

use chrono::DateTime;

use super::{actions, data::TokensData, roles};
use crate::{browser, features::prelude::*};

const LIFETIME_DAYS: [i64; 4] = [7, 30, 90, 365];

fn role(token: &Token) -> String {
    roles::name(token.role, token.tenant.as_deref())
}

fn expiry(live: Live<TokensData>, token: Memo<Token>) -> AnyView {
    let app = AppContext::current();
    let Some(at) = token.read_untracked().expires_at.map(|at| at.timestamp()) else {
        return "Never".into_any();
    };
    let expired = live.part(move |data| at <= data.now);
    dynamic(move || match expired.get() {
        true => badge(Tone::Warning, "Expired"),
        false => app.time(at, Detail::Date).into_any(),
    })
}

fn last_use(token: &Token, now: i64) -> String {
    // It is only recorded to the minute.
    token.last_used_at.map_or("Never".to_owned(), |at| match now - at.timestamp() {
        ..120 => "Just now".to_owned(),
        _ => format::ago(at.timestamp(), now),
    })
}

pub fn page(live: Live<TokensData>) -> AnyView {
    let app = AppContext::current();
    let table = Table {
        noun: "tokens",
        rows: live.part(|data| data.tokens.clone()),
        id: |token| token.id.to_string(),
        columns: vec![
            Column::text("Name", |token: &Token| token.name.clone()).class("subject"),
            Column::text("Role", role).class("wrapping"),
            Column::new("Created", move |token: Memo<Token>| {
                text(move || app.time(token.read().created_at.timestamp(), Detail::Date))
            })
            .by_number(|token| Some(token.created_at.timestamp() as f64))
            .optional(),
            Column::new("Expires", move |token| expiry(live, token)).by_number(|token: &Token| {
                Some(token.expires_at.map_or(f64::MAX, |at| at.timestamp() as f64))
            }),
            Column::new("Last used", move |token: Memo<Token>| {
                live.text(move |data| last_use(&token.read(), data.now))
            })
            .by_number(|token| Some(token.last_used_at?.timestamp() as f64))
            .class("steady"),
            Column::actions(Administer, move |token: Memo<Token>| {
                vec![
                    Button::quiet("Revoke")
                        .opens(Administer, move || revoke(token.get(), live.now())),
                ]
            }),
        ],
    };
    let add = || {
        Button::add("Create token").opens(Administer, move || {
            live.peek(|data| create(Role::Viewer, &data.tenant_names, data.now))
        })
    };
    let advice = "A token lets a script use the REST API, or a standalone gateway follow this control server.";
    let empty = empty_state(Icon::KEY, "No API tokens yet", advice, Some(add()));
    let summary = "Logins for scripts and standalone gateways";
    let reference = outer_link("API reference", Signal::stored(url("/api/docs")));
    any_view! {
        {page_header("API tokens".into_any(), summary.into_any(), vec![reference, add()])}
        <section class="card">{table.browsable(|token| format!("{} {}", token.name, role(token)), empty)}</section>
    }
}

/// The command that starts a standalone gateway.
pub fn gateway_command(console_url: &str, token: &str) -> String {
    format!(
        "export MEMDECK_TOKEN={token}\nmemdeck gateway --console {console_url} --listen 0.0.0.0:11212"
    )
}

pub fn create(role: Role, tenant_names: &[String], now: i64) -> Dialog {
    let name =
        Field::text("name", "Name").hint("Who or what will use it. The event log shows this name.");
    let lifetimes =
        LIFETIME_DAYS.map(|days| Choice::new(days.to_string(), format!("In {days} days")));
    let lifetimes = [Choice::new("", "Never")].into_iter().chain(lifetimes).collect();
    roles::fields(
        Dialog::new("Create an API token").field(name),
        |_| true,
        (role, None),
        tenant_names,
    )
    .field(Field::choice("expires_at", "Expires", lifetimes))
    .action("Create token", async move |values| {
        let role = parse_field("role", &values.text("role"))?;
        let days = values.optional_number("expires_at")?;
        let issued = actions::create_token(NewToken {
            name: values.text("name"),
            role,
            tenant: values.optional("tenant"),
            expires_at: days.and_then(|days| DateTime::from_timestamp(now + days * 86_400, 0)),
        })
        .await?;
        let (token, url) = (issued.token.expose(), browser::console_url());
        let shown =
            Dialog::new(format!("The token {}", issued.name)).secret("Token", &issued.token);
        Ok(Followup::default().then(match role {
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
        .figures(vec![("Role", role(&token)), ("Last used", last_use(&token, now))])
        .destructive()
        .action("Revoke token", async move |_| {
            actions::revoke_token(token.id).await?;
            Ok(Followup::done(format!("Revoked the token {}.", token.name)))
        })
}
