//! Where alerts are sent, and how their deliveries stand.

use super::{actions, data::AlertsData, labels::severity_field};
use crate::features::prelude::*;

/// The mail settings are replaced whole, if any of these changes. The password is among them so
/// that it goes to the server that the form shows.
const MAIL_FIELDS: [&str; 8] =
    ["hello_name", "to", "from", "host", "security", "port", "username", "password"];
const CHANNELS: [(&str, &str); 3] = [("Channel", ""), ("Gets", "steady"), ("State", "prose wide")];
const DELIVERIES: [(&str, &str); 4] = [
    ("Message", "prose"),
    ("State", "steady"),
    ("Attempts", "number optional"),
    ("Raised", "time optional"),
];

fn channel_row(channel: &Channel, now: i64) -> TextRow {
    let kind = match channel.kind {
        ChannelKind::Email => "E-mail",
        ChannelKind::Webhook => "Webhook",
        ChannelKind::Slack => "Slack",
    };
    let gets = match channel.min_severity {
        Severity::Info => "Every alert",
        Severity::Warning => "Warnings and errors",
        Severity::Error => "Errors",
    };
    let failing = |note: String| Cell::state(Tone::Warning, "Failing", note);
    let last = |at: i64| format!("Last delivered {}", format::ago(at, now));
    let state = match (&channel.problem, channel.last_delivered_at) {
        _ if !channel.enabled => Cell::state(Tone::Neutral, "Off", ""),
        (Some(problem), _) if channel.pending == 0 => failing(problem.clone()),
        (Some(problem), _) => failing(format!("{problem} Waiting: {}.", channel.pending)),
        (None, Some(at)) => Cell::state(Tone::Good, "Working", last(at.timestamp())),
        (None, None) => Cell::state(Tone::Neutral, "Not used yet", ""),
    };
    let name = Cell::named(&channel.name, None, format!("{kind} · {}", channel.target));
    TextRow::new(channel.id).cell(name).cell(gets).cell(state)
}

fn delivery_row(delivery: &Delivery, now: i64) -> TextRow {
    let at = delivery.at.timestamp();
    let ago = format::ago(at, now);
    let state = match (delivery.state, &delivery.problem) {
        (DeliveryState::Delivered, Some(_)) => Cell::state(Tone::Warning, "Not to all", ago),
        (DeliveryState::Delivered, None) => Cell::state(Tone::Good, "Delivered", ago),
        (DeliveryState::Failed, _) => Cell::state(Tone::Error, "Given up", ago),
        (DeliveryState::Pending, None) => Cell::state(Tone::Neutral, "Sending", ""),
        (DeliveryState::Pending, Some(_)) => {
            let wait = format::duration((at - now).max(1).unsigned_abs());
            Cell::state(Tone::Warning, "Retrying", format!("Again in {wait}"))
        }
    };
    let problem = delivery.problem.as_ref().map(|it| format!(" · {it}")).unwrap_or_default();
    let note = format!("To {}{problem}", delivery.channel);
    TextRow::new(delivery.id)
        .cell(Cell::named(&delivery.title, None, note))
        .cell(state)
        .cell(delivery.attempts.to_string())
        .cell(format::ago(delivery.created_at.timestamp(), now))
}

pub fn channels(live: Live<AlertsData>) -> AnyView {
    let find = move |id| live.peek(|data| data.channels.iter().find(|it| it.id == id).cloned());
    let buttons = move |id: i64| {
        let test = move || async move {
            actions::test_channel(id).await?;
            Ok(Followup::done("The test was delivered."))
        };
        let mails = find(id).is_some_and(|channel| channel.kind == ChannelKind::Email);
        vec![
            Button::quiet("Send a test").runs(Manage, test),
            Button::quiet("Edit").opens(Manage, move || edit(mails, find(id))),
            Button::quiet("Delete").opens(Manage, move || delete(id, find(id))),
        ]
    };
    let add = vec![
        Button::new("Add e-mail").opens(Manage, || edit(true, None)),
        Button::new("Add webhook").opens(Manage, || edit(false, None)),
    ];
    let advice = "Add an e-mail address or a webhook, or alerts are only seen here.";
    let nobody = empty_state(Icon::BELL, "Nobody is told", advice, None);
    let channels =
        TextTable::list(live.map(|data| &data.channels), "channels", &CHANNELS, channel_row);
    let sent = live.map(|data| &data.deliveries);
    let sent = TextTable::list(sent, "deliveries", &DELIVERIES, delivery_row);
    let older = cursor_pager(live.part(|data| data.older.clone()));
    let deliveries = vec![sent.or_say("Nothing has been sent yet."), older];
    any_view! {
        {card("Channels", add, channels.actions(Manage, buttons).or_else(nobody))}
        {card("Deliveries", Vec::new(), deliveries.into_any())}
    }
}

fn with_mail(dialog: Dialog, had: Option<&MailSettings>) -> Dialog {
    let text = |name: &str, label: &str, read: fn(&MailSettings) -> String| {
        Field::text(name, label).value(had.map(read).unwrap_or_default())
    };
    let securities = vec![
        Choice::new(MailSecurity::StartTls.as_str(), "STARTTLS"),
        Choice::new(MailSecurity::Tls.as_str(), "TLS"),
        Choice::new(MailSecurity::None.as_str(), "None, and no login"),
    ];
    let security = had.map_or(MailSecurity::StartTls, |mail| mail.security);
    let kept = if had.is_some() { "Left blank, it stays as it is." } else { "Stored encrypted." };
    let hello =
        text("hello_name", "Greet it as", |mail| mail.hello_name.clone().unwrap_or_default());
    let port = text("port", "Port", |mail| mail.port.map(|it| it.to_string()).unwrap_or_default());
    dialog
        .half(text("to", "To", |mail| mail.to.join(", ")).placeholder("oncall@example.com"))
        .half(text("from", "From", |mail| mail.from.clone()).placeholder("memdeck@example.com"))
        .half(text("host", "Mail server", |mail| mail.host.clone()).placeholder("smtp.example.com"))
        .half(hello.placeholder("This host's name"))
        .half(Field::choice("security", "Security", securities).value(security.as_str()))
        .half(port.placeholder("The usual one"))
        .half(text("username", "User name", |mail| mail.username.clone().unwrap_or_default()))
        .half(Field::password("password", "Password").autofill("new-password").hint(kept))
}

fn read_mail(values: &FormValues) -> Result<MailSettings, Problem> {
    let to = values.text("to");
    let to = to.split([',', ';']).map(str::trim).filter(|it| !it.is_empty());
    Ok(MailSettings {
        host: values.text("host"),
        port: values.optional_number("port")?,
        security: values.parse("security")?,
        username: values.optional("username"),
        from: values.text("from"),
        hello_name: values.optional("hello_name"),
        to: to.map(str::to_owned).collect(),
    })
}

fn with_webhook(dialog: Dialog, had: Option<&Channel>) -> Dialog {
    let url = Field::text("url", "URL").placeholder("https://");
    if let Some(Channel { target, .. }) = had {
        return dialog.field(url.hint(format!("Left blank, it stays the one at {target}.")));
    }
    let forms = vec![
        Choice::new(ChannelKind::Webhook.as_str(), "Signed JSON"),
        Choice::new(ChannelKind::Slack.as_str(), "For Slack or Mattermost"),
    ];
    let url = url.hint("Stored encrypted. Redirects are not followed.");
    dialog.field(url).field(Field::choice("kind", "Form", forms))
}

/// Edits a channel, or adds one.
fn edit(mails: bool, channel: Option<Channel>) -> Dialog {
    let (had, id) = (channel.as_ref(), channel.as_ref().map(|channel| channel.id));
    let title = if mails { "Send alerts by e-mail" } else { "Send alerts to a webhook" };
    let least = had.map_or(Severity::Info, |channel| channel.min_severity);
    let dialog = Dialog::new(had.map_or(title.to_owned(), |it| format!("Edit {}", it.name)))
        .half(Field::text("name", "Name").value(had.map_or("", |channel| &channel.name)))
        .half(severity_field("min_severity", "Least severity", least));
    let dialog = match mails {
        true => with_mail(dialog, had.and_then(|channel| channel.mail.as_ref())),
        false => with_webhook(dialog, had),
    };
    let authority = had.and_then(|channel| channel.tls_ca.clone());
    let certificate = Field::lines("tls_ca", "CA certificate")
        .value(authority.clone().unwrap_or_default())
        .hint("In PEM. Left blank, the system's certificates are trusted.");
    dialog
        .field(Field::flag("enabled", "On", had.is_none_or(|channel| channel.enabled)))
        .fold("A certificate authority of your own", authority.is_some(), vec![certificate])
        .action(if id.is_some() { "Save" } else { "Add channel" }, async move |values| {
            let kind = if mails { ChannelKind::Email.to_string() } else { values.text("kind") };
            let sends = |field: &str| id.is_none() || values.changed(field);
            let mail = mails && MAIL_FIELDS.into_iter().any(sends);
            let min_severity = values.parse("min_severity")?;
            let change = ChannelChange {
                name: sends("name").then(|| values.text("name")),
                kind: id.is_none().then(|| parse_field("kind", &kind)).transpose()?,
                enabled: sends("enabled").then(|| values.flag("enabled")),
                min_severity: sends("min_severity").then_some(min_severity),
                mail: mail.then(|| read_mail(&values)).transpose()?,
                password: values.password("password"),
                url: values.optional("url").map(Secret::from),
                secret: None,
                tls_ca: sends("tls_ca").then(|| values.optional("tls_ca").unwrap_or_default()),
            };
            let followup = Followup::done("Saved the channel. Send a test to see that it works.");
            let Some(secret) = actions::save_channel(id, change).await? else {
                return Ok(followup);
            };
            let words = "Each message is signed with it. Copy it now: it is not shown again.";
            let shown = Dialog::new("The webhook's secret").text(words);
            Ok(followup.then(shown.code("Secret", secret.expose())))
        })
}

fn delete(id: i64, channel: Option<Channel>) -> Dialog {
    let (name, pending) = channel.map(|it| (it.name, it.pending)).unwrap_or_default();
    let done = format!("Deleted the channel {name}.");
    Dialog::new(format!("Delete {name}?"))
        .text("It gets no more alerts, and what still waits for it is dropped.")
        .figures(vec![("Messages waiting", pending.to_string())])
        .confirm("Delete channel", done, move || actions::delete_channel(id))
}
