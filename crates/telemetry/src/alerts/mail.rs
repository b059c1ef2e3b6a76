//! Sends a message by SMTP.

use std::{net::SocketAddr, time::Duration};

use lettre::{
    Address,
    message::{Mailbox, header::ContentType},
    transport::smtp::{
        Error,
        authentication::{Credentials, DEFAULT_MECHANISMS},
        client::{AsyncSmtpConnection, Certificate, CertificateStore, TlsParameters},
        commands::{Data, Mail, Rcpt},
        extension::{ClientId, Extension, MailBodyParameter, MailParameter},
    },
};
use memdeck_model::{
    alerts::{MailSecurity, MailSettings},
    names::Secret,
    problem::{Problem, in_range},
};
use memdeck_store::{Result, alert_channels::DeliveryAttempt};

use super::message::{AlertMessage, deepest_cause};

const MAX_RECIPIENTS: usize = 50;
const MAX_TEXT_BYTES: usize = 254;
const QUIT_WAIT: Duration = Duration::from_secs(1);

/// A recipient whom a server turned away, with its code.
type RefusedRecipient = (String, u16);

fn describe(refused: &[RefusedRecipient]) -> String {
    let each: Vec<String> = refused.iter().map(|(to, code)| format!("{to} ({code})")).collect();
    format!("The mail server refused {}.", each.join(", "))
}

/// Gives the settings without stray spaces and empty entries.
pub fn check(settings: MailSettings) -> Result<MailSettings> {
    let tidy = |field: &str, text: &str| match text.trim() {
        text if text.len() > MAX_TEXT_BYTES || text.contains(char::is_control) => {
            let message = format!("Use one line of at most {MAX_TEXT_BYTES} characters.");
            Err(Problem::invalid(field, message))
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
        let message = "Enter the mail server's name alone, without a port.";
        return Err(Problem::invalid("host", message));
    }
    settings.port.map(|port| in_range("port", port, 1..=u16::MAX)).transpose()?;
    let from = address("from", &settings.from)?;
    let to = settings.to.iter().filter(|to| !to.trim().is_empty()).map(|to| address("to", to));
    let to: Vec<String> = to.collect::<Result<_>>()?;
    if !(1..=MAX_RECIPIENTS).contains(&to.len()) {
        return Err(Problem::invalid("to", format!("Give 1 to {MAX_RECIPIENTS} addresses.")));
    }
    let username = tidy("username", settings.username.as_deref().unwrap_or_default())?;
    let hello_name = tidy("hello_name", settings.hello_name.as_deref().unwrap_or_default())?;
    if !hello_name.is_empty() && !is_host_name(&hello_name) {
        let message = "Enter a host's name, such as memdeck.example.com.";
        return Err(Problem::invalid("hello_name", message));
    }
    let [username, hello_name] = [username, hello_name].map(|it| (!it.is_empty()).then_some(it));
    Ok(MailSettings { hello_name, host, from, to, username, ..settings })
}

fn is_host_name(text: &str) -> bool {
    let is_label = |label: &str| {
        !label.is_empty() && label.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
    };
    text.split('.').all(is_label)
}

/// Relays turn away a client that calls itself `localhost`, so then the sender's domain stands in.
fn hello_name(settings: &MailSettings, from: &Address) -> ClientId {
    let own = || {
        let name: String = nix::unistd::gethostname().ok()?.into_string().ok()?;
        (is_host_name(&name) && name.split('.').next() != Some("localhost")).then_some(name)
    };
    let name: Option<String> = settings.hello_name.clone().or_else(own);
    ClientId::Domain(name.unwrap_or_else(|| from.domain().to_owned()))
}

pub fn check_login(settings: &MailSettings, password: Option<&Secret>) -> Result<()> {
    let (field, message): (&str, &str) = match (&settings.username, password) {
        (Some(_), _) if settings.security == MailSecurity::None => {
            ("security", "A login needs TLS, so that the password is not sent in the clear.")
        }
        (Some(_), None) => ("password", "Enter the password. A changed server needs it again."),
        (None, Some(_)) => ("username", "Enter the user name that goes with the password."),
        _ => return Ok(()),
    };
    Err(Problem::invalid(field, message))
}

fn port_of(settings: &MailSettings) -> u16 {
    settings.port.and_then(|port| port.try_into().ok()).unwrap_or(match settings.security {
        MailSecurity::StartTls => 587,
        MailSecurity::Tls => 465,
        MailSecurity::None => 25,
    })
}

/// Whom a password is for.
pub fn login_of(settings: &MailSettings) -> String {
    let user = settings.username.as_ref().map(|name| format!(" as {name}")).unwrap_or_default();
    format!("{}:{} ({}){user}", settings.host, port_of(settings), settings.security)
}

pub(crate) async fn send(
    settings: &MailSettings,
    password: Option<&Secret>,
    authorities: Option<&str>,
    message: &AlertMessage,
) -> Result<DeliveryAttempt, String> {
    let unwritten = "The mail cannot be written. Check its addresses.";
    let mail: lettre::Message = compose(settings, message).ok_or(unwritten)?;
    let hello: &ClientId = &hello_name(settings, mail.envelope().from().ok_or(unwritten)?);
    let addresses = memdeck_dial::resolve(&settings.host, port_of(settings)).await;
    let addresses = addresses.map_err(|error| error.to_string())?;
    let tls = || {
        let mut builder = TlsParameters::builder(settings.host.clone());
        if let Some(pem) = authorities {
            let certificate = Certificate::from_pem(pem.as_bytes())?;
            builder =
                builder.certificate_store(CertificateStore::None).add_root_certificate(certificate);
        }
        builder.build_rustls()
    };
    // Greets the server, changes to TLS and logs in, as far as `settings` ask for those.
    let connect = |address: SocketAddr| async move {
        let at_once: Option<TlsParameters> =
            (settings.security == MailSecurity::Tls).then(tls).transpose()?;
        let mut server =
            AsyncSmtpConnection::connect_tokio1(address, None, hello, at_once, None).await?;
        if settings.security == MailSecurity::StartTls {
            server.starttls(tls()?, hello).await?;
        }
        if let Some((name, password)) = settings.username.as_ref().zip(password) {
            let login = Credentials::new(name.clone(), password.expose().to_owned());
            server.auth(DEFAULT_MECHANISMS, &login).await?;
        }
        Ok::<AsyncSmtpConnection, Error>(server)
    };
    let mut cause: String = memdeck_dial::DialError::Unresolved.to_string();
    for address in addresses {
        match connect(address).await {
            Ok(mut server) => return hand_over(&mut server, &settings.to, &mail).await,
            Err(error) if error.status().is_some() => return Err(explain(&error)),
            Err(error) => cause = explain(&error),
        }
    }
    Err(cause)
}

/// lettre's own `send` gives the whole mail up at the first recipient who is refused.
async fn hand_over(
    server: &mut AsyncSmtpConnection,
    recipients: &[String],
    mail: &lettre::Message,
) -> Result<DeliveryAttempt, String> {
    let (envelope, text) = (mail.envelope(), mail.formatted());
    let failed = |error: Error| explain(&error);
    let offers = |extension: Extension| server.server_info().supports_feature(extension);
    let mut options: Vec<MailParameter> = Vec::new();
    if !text.is_ascii() {
        if !offers(Extension::SmtpUtfEight) {
            return Err("The mail server takes only addresses in ASCII.".to_owned());
        }
        options.push(MailParameter::SmtpUtfEight);
        let eight_bit = MailParameter::Body(MailBodyParameter::EightBitMime);
        options.extend(offers(Extension::EightBitMime).then_some(eight_bit));
    }
    server.command(Mail::new(envelope.from().cloned(), options)).await.map_err(failed)?;
    let mut refused: Vec<RefusedRecipient> = Vec::new();
    for (recipient, address) in recipients.iter().zip(envelope.to()) {
        let Err(error) = server.command(Rcpt::new(address.clone(), Vec::new())).await else {
            continue;
        };
        match error.status().map(u16::from) {
            // These are about the session, and not about one recipient.
            None | Some(421 | 530) => return Err(failed(error)),
            Some(code) => refused.push((recipient.clone(), code)),
        }
    }
    if refused.len() == recipients.len() {
        return Err(describe(&refused));
    }
    server.command(Data).await.map_err(failed)?;
    server.message(&text).await.map_err(failed)?;
    // It has the mail, so a server that is slow to part must not make that a failure.
    let _ = tokio::time::timeout(QUIT_WAIT, server.quit()).await;
    let problem: Option<String> = (!refused.is_empty())
        .then(|| format!("{} It took the mail for the others.", describe(&refused)));
    // With such a code it asks to be tried again later.
    let deferred = refused.into_iter().filter(|(_, code)| *code < 500).map(|(to, _)| to).collect();
    Ok(DeliveryAttempt { is_delivered: true, problem, deferred })
}

fn compose(settings: &MailSettings, message: &AlertMessage) -> Option<lettre::Message> {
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
        Some(421) => "The mail server closed the connection (421). It may be busy, or not accept \
                      the name that Memdeck greets it with."
            .to_owned(),
        Some(code) => format!("The mail server refused the mail ({code})."),
        None if error.is_response() => {
            "What answers there is no mail server, or wants TLS. Check the port.".to_owned()
        }
        None => format!("The mail server cannot be used: {}.", deepest_cause(error)),
    }
}
