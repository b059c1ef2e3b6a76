//! API tokens: the list, and creating and revoking one.

use chrono::DateTime;

use super::{actions, data::TokensData, roles};
use crate::{browser, features::prelude::*};

const LIFETIME_DAYS: [i64; 4] = [7, 30, 90, 365];

fn role(token: &Token) -> String {
    match &token.bucket {
        Some(bucket) => format!("Routing client of {bucket}"),
        None => roles::name(token.role, token.tenant.as_deref()),
    }
}

fn expiry(live: Live<TokensData>, token: Memo<Token>) -> AnyView {
    let app = AppContext::current();
    let expires_at = token.read_untracked().expires_at.map(|at| at.timestamp());
    let Some(at) = expires_at else { return "Never".into_any() };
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
    let created = move |token: &Token| app.time(token.created_at.timestamp(), Detail::Date);
    let created = Column::shown("Created", created);
    let table = Table {
        noun: "tokens",
        rows: live.part(|data| data.tokens.clone()),
        id: |token| token.id.to_string(),
        columns: vec![
            Column::text("Name", |token: &Token| token.name.clone()).class("subject"),
            Column::text("Role", role).class("wrapping"),
            created.by_number(|token| Some(token.created_at.timestamp() as f64)).optional(),
            Column::new("Expires", move |token| expiry(live, token)).by_number(|token: &Token| {
                Some(token.expires_at.map_or(f64::MAX, |at| at.timestamp() as f64))
            }),
            Column::shown("Last used", move |it| live.with(|data| last_use(it, data.now)))
                .by_number(|token| Some(token.last_used_at?.timestamp() as f64))
                .class("steady"),
            Column::actions(Administer, move |token: Memo<Token>| {
                let revoke = move || revoke(token.get(), live.now());
                vec![Button::quiet("Revoke").opens(Administer, revoke)]
            }),
        ],
    };
    let create = move || live.peek(|data| create(Role::Viewer, &data.tenant_names, data.now));
    let add = || Button::add("Create token").opens(Administer, create);
    let advice = "A token lets a script use the REST API, or a standalone gateway follow this control server.";
    let empty = empty_state(Icon::KEY, "No API tokens yet", advice, Some(add()));
    let summary = "Logins for scripts and standalone gateways";
    let reference = outer_link("API reference", Signal::stored(url("/api/docs")));
    let list = table.browsable(|token| format!("{} {}", token.name, role(token)), empty);
    list_page("API tokens", summary, vec![reference, add()], list)
}

/// The command that starts a standalone gateway.
pub fn gateway_command(console_url: &str, token: &str) -> String {
    format!(
        "export MEMDECK_TOKEN={token}\nmemdeck gateway --console {console_url} --listen 0.0.0.0:11212"
    )
}

pub fn create(role: Role, tenant_names: &[String], now: i64) -> Dialog {
    let hint = "Who or what will use it. The event log shows this name.";
    let dialog = Dialog::new("Create an API token").field(Field::text("name", "Name").hint(hint));
    let later = LIFETIME_DAYS.map(|days| Choice::new(days.to_string(), format!("In {days} days")));
    let expiry = Field::choice("expires_at", "Expires", Choice::after_blank("Never", later.into()));
    let dialog = roles::fields(dialog, |_| true, (role, None), tenant_names).field(expiry);
    dialog.action("Create token", async move |values| {
        let role = values.parse("role")?;
        let days = values.optional_number("expires_at")?;
        let expires_at = days.and_then(|days| DateTime::from_timestamp(now + days * 86_400, 0));
        let (name, tenant) = (values.text("name"), values.optional("tenant"));
        let new = NewToken { name, role, tenant, bucket: None, expires_at };
        let issued: IssuedToken = actions::create_token(new).await?;
        let (token, url) = (issued.token.expose(), browser::console_url());
        let curl = format!("curl -H 'Authorization: Bearer {token}' \\\n  {url}/api/v1/buckets");
        Ok(Followup::default().then(match role {
            Role::Gateway => shown(&issued).code("Start a gateway", gateway_command(&url, token)),
            _ => shown(&issued).code("Try it", curl),
        }))
    })
}

fn shown(issued: &IssuedToken) -> Dialog {
    Dialog::new(format!("The token {}", issued.name)).secret("Token", &issued.token)
}

/// Makes the token with which an application talks straight to a bucket's nodes.
pub fn create_for_routing(bucket: String) -> Dialog {
    let hint = "The application that will use it. You can revoke it under API tokens.";
    Dialog::new(format!("Create a routing token for {bucket}"))
        .text("With it, a Rust application skips the gateway and talks straight to the nodes. It serves only while it hears from the control server, unless its URL names gateways to fall back on.")
        .warning("Give it only to an application that you trust. Whoever can reach the nodes can read and change every bucket on them.")
        .field(Field::text("name", "Name").hint(hint))
        .action("Create token", async move |values| {
            let (name, role, bucket) = (values.text("name"), Role::Gateway, Some(bucket.clone()));
            let new = NewToken { name, role, tenant: None, bucket, expires_at: None };
            let issued: IssuedToken = actions::create_token(new).await?;
            let url = browser::console_url().replacen("://", &format!("://{}@", issued.token.expose()), 1);
            let code = "// Cargo.toml: memdeck-client, with features = [\"routing\"]\nlet url = std::env::var(\"MEMDECK_CACHE\")?;\nlet cache = memdeck_client::Cache::connect(&url).await?;";
            let shown = shown(&issued).code("Environment", format!("export MEMDECK_CACHE='memdeck+{url}'"));
            Ok(Followup::default().then(shown.code("Code", code)))
        })
}

fn revoke(token: Token, now: i64) -> Dialog {
    let done = format!("Revoked the token {}.", token.name);
    Dialog::new(format!("Revoke {}?", token.name))
        .text("Whatever uses this token is refused from now on. A gateway that uses it keeps serving its last snapshot, but hears of no change. A routing client stops within 3 s.")
        .figures(vec![("Role", role(&token)), ("Last used", last_use(&token, now))])
        .confirm("Revoke token", done, move || actions::revoke_token(token.id))
}
