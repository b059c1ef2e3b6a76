//! Sends a message by SMTP.

use lettre::{
    AsyncSmtpTransport, AsyncTransport, Tokio1Executor,
    message::{Mailbox, header::ContentType},
    transport::smtp::{
        Error,
        authentication::Credentials,
        client::{Certificate, CertificateStore, Tls, TlsParameters},
    },
};
use memdeck_model::{
    alerts::{MailSecurity, MailSettings},
    names::Secret,
    problem::{Problem, in_range},
};

use super::{deepest_cause, message::Message};
use crate::Result;

const MAX_RECIPIENTS: usize = 50;
const MAX_TEXT_BYTES: usize = 254;

/// Gives the settings without stray spaces and empty entries.
pub(super) fn check(settings: MailSettings) -> Result<MailSettings> {
    let tidy = |field: &str, text: &str| match text.trim() {
        text if text.len() > MAX_TEXT_BYTES || text.contains(char::is_control) => {
            Err(Problem::invalid(
                field,
                format!("Use one line of at most {MAX_TEXT_BYTES} characters."),
            ))
        }
        text => Ok(text.to_owned()),
    };
    let address = |field: &str, text: &str| {
        let text = tidy(field, text)?;
        let message = format!("“{text}” is no mail address. Write one such as ops@example.com.");
        text.parse::<Mailbox>().map(|_| text).map_err(|_| Problem::invalid(field, message))
    };
    let host = tidy("host", &settings.host)?.trim_matches(['[', ']']).to_lowercase();
    if host.is_empty() || host.contains(['/', ' ']) || host.matches(':').count() == 1 {
        return Err(Problem::invalid(
            "host",
            "Enter the mail server's name alone, without a port.",
        ));
    }
    settings.port.map(|port| in_range("port", port, 1..=u16::MAX)).transpose()?;
    let from = address("from", &settings.from)?;
    let to = settings.to.iter().filter(|to| !to.trim().is_empty()).map(|to| address("to", to));
    let to: Vec<String> = to.collect::<Result<_>>()?;
    if !(1..=MAX_RECIPIENTS).contains(&to.len()) {
        return Err(Problem::invalid("to", format!("Give 1 to {MAX_RECIPIENTS} addresses.")));
    }
    let username = Some(tidy("username", settings.username.as_deref().unwrap_or_default())?);
    Ok(MailSettings {
        host,
        from,
        to,
        username: username.filter(|name| !name.is_empty()),
        ..settings
    })
}

pub(super) fn check_login(settings: &MailSettings, password: Option<&Secret>) -> Result<()> {
    match (&settings.username, password) {
        (Some(_), _) if settings.security == MailSecurity::None => Err(Problem::invalid(
            "security",
            "A login needs TLS, so that the password is not sent in the clear.",
        )),
        (Some(_), None) => Err(Problem::invalid(
            "password",
            "Enter the password. A changed server needs it again.",
        )),
        (None, Some(_)) => {
            Err(Problem::invalid("username", "Enter the user name that goes with the password."))
        }
        _ => Ok(()),
    }
}

fn port_of(settings: &MailSettings) -> u16 {
    settings.port.and_then(|port| port.try_into().ok()).unwrap_or(match settings.security {
        MailSecurity::StartTls => 587,
        MailSecurity::Tls => 465,
        MailSecurity::None => 25,
    })
}

/// Whom a password is for.
pub(super) fn login_of(settings: &MailSettings) -> String {
    let user = settings.username.as_ref().map(|name| format!(" as {name}")).unwrap_or_default();
    format!("{}:{} ({}){user}", settings.host, port_of(settings), settings.security)
}

pub(super) async fn send(
    settings: &MailSettings,
    password: Option<&Secret>,
    authorities: Option<&str>,
    message: &Message,
) -> Result<(), String> {
    let mail =
        compose(settings, message).ok_or("The mail cannot be written. Check its addresses.")?;
    let parameters = || {
        let mut builder = TlsParameters::builder(settings.host.clone());
        if let Some(pem) = authorities {
            let certificate = Certificate::from_pem(pem.as_bytes())?;
            builder =
                builder.certificate_store(CertificateStore::None).add_root_certificate(certificate);
        }
        builder.build_rustls()
    };
    let tls = match settings.security {
        MailSecurity::StartTls => Tls::Required(parameters().map_err(|error| explain(&error))?),
        MailSecurity::Tls => Tls::Wrapper(parameters().map_err(|error| explain(&error))?),
        MailSecurity::None => Tls::None,
    };
    let addresses = memdeck_dial::resolve(&settings.host, port_of(settings))
        .await
        .map_err(|error| error.to_string())?;
    let mut outcome = Err(memdeck_dial::DialError::Unresolved.to_string());
    for address in addresses {
        let mut transport =
            AsyncSmtpTransport::<Tokio1Executor>::builder_dangerous(address.ip().to_string())
                .port(address.port())
                .tls(tls.clone());
        if let Some((name, password)) = settings.username.as_ref().zip(password) {
            transport =
                transport.credentials(Credentials::new(name.clone(), password.expose().to_owned()));
        }
        match transport.build::<Tokio1Executor>().send(mail.clone()).await {
            Ok(_) => return Ok(()),
            Err(error) if error.status().is_some() => return Err(explain(&error)),
            Err(error) => outcome = Err(explain(&error)),
        }
    }
    outcome
}

fn compose(settings: &MailSettings, message: &Message) -> Option<lettre::Message> {
    let from: Mailbox = settings.from.parse().ok()?;
    let mut mail = lettre::Message::builder()
        .message_id(Some(format!("<{}@{}>", message.id, from.email.domain())))
        .from(from)
        .subject(format!("[Memdeck] {}", message.title))
        .header(ContentType::TEXT_PLAIN);
    for to in &settings.to {
        mail = mail.to(to.parse().ok()?);
    }
    mail.body(format!("{}\n", message.text)).ok()
}

/// Of what the server said, only the code is repeated.
fn explain(error: &Error) -> String {
    match error.status().map(u16::from) {
        Some(code @ (530 | 534 | 535)) => {
            format!("The mail server refused the login ({code}). Check the user name and password.")
        }
        Some(code) => format!("The mail server refused the mail ({code})."),
        None if error.is_response() => {
            "What answers there is no mail server, or wants TLS. Check the port.".to_owned()
        }
        None => format!("The mail server cannot be used: {}.", deepest_cause(error)),
    }
}
