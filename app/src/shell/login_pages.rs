//! The pages shown without a login: logging in, choosing a password, an outage. They are plain
//! forms that need no script, so they work from the first byte and with every password manager.

use super::document::{DocumentHead, document};
use crate::{prelude::*, widgets::*};

/// What the login page shows.
pub struct LoginForm {
    /// What was typed before.
    pub username: String,
    /// Where a login leads.
    pub next: Route,
    pub problem: Option<Problem>,
    /// Whether there is no user yet.
    pub needs_setup: bool,
    pub demo: bool,
    /// The name of the single sign-on provider, if there is one.
    pub sign_on: Option<String>,
}

/// The login page's HTML.
pub fn login(head: DocumentHead, login: LoginForm) -> String {
    if login.needs_setup && login.sign_on.is_none() {
        return page(head, "Create the first admin", || {
            any_view! {
                <p>"Memdeck has no user yet, and no default password."</p>
                <p>
                    "Open the one-time link that "<code>"memdeck serve"</code>
                    " printed when it started. Or set "<code>"MEMDECK_ADMIN_PASSWORD"</code>
                    " and start it again."
                </p>
            }
        });
    }
    page(head, "Log in", move || {
        let known = !login.username.is_empty();
        let name = Field::text("username", "User name").value(login.username);
        let fields = [
            name.autofill("username").first(!known),
            Field::password("password", "Password").autofill("current-password").first(known),
        ];
        let demo = "This is a demo. Log in as admin, with the password from its first start.";
        let sign_on = login.sign_on.map(|provider| {
            // A link, as the content security policy lets no form lead to another site.
            view! {
                <a class="button" href=login.next.by_way_of("/sso/start")>{format!("Sign in with {provider}")}</a>
                <p class="or">"or"</p>
            }
        });
        any_view! {
            {sign_on}
            {login.demo.then(|| view! { <p>{demo}</p> })}
            {form(login.next.login_href(), None, fields, login.problem, "Log in")}
        }
    })
}

/// The HTML of the page that the one-time link opens.
pub fn setup(head: DocumentHead, code: Secret, problem: Option<Problem>) -> String {
    page(head, "Create the first admin", move || {
        any_view! {
            <p>"Choose a password for the user "<strong>"admin"</strong>". This link works once."</p>
            {form(url("/setup"), Some(code), new_password(), problem, "Create admin")}
        }
    })
}

/// The HTML of the page that an invitation's link opens.
pub fn join(head: DocumentHead, name: String, code: Secret, problem: Option<Problem>) -> String {
    page(head, "Choose a password", move || {
        any_view! {
            <p>"You will log in as "<strong>{name}</strong>". This link works once."</p>
            {form(url("/join"), Some(code), new_password(), problem, "Save and log in")}
        }
    })
}

fn new_password() -> [Field; 2] {
    [
        Field::password("password", "Password")
            .hint(format!("At least {} characters.", PASSWORD_LENGTHS.start()))
            .autofill("new-password")
            .first(true),
        Field::password("repeat", "Repeat the password").autofill("new-password"),
    ]
}

/// The HTML of a page that only says why a link led nowhere.
pub fn refusal(head: DocumentHead, title: &'static str, problem: &Problem, back: &Route) -> String {
    page(head, title, || {
        any_view! { {warning(problem)} {link_button("Go to the console", back)} }
    })
}

/// The HTML of the page that stands in for all others while no login can be checked.
pub fn outage(head: DocumentHead, problem: &Problem) -> String {
    page(head, "The console is waiting", || {
        any_view! { {warning(problem)} {muted("This page comes back by itself.")} }
    })
}

fn warning(problem: &Problem) -> AnyView {
    callout(Tone::Warning, problem.message.clone().into_any(), None)
}

fn form(
    action: String,
    code: Option<Secret>,
    fields: [Field; 2],
    problem: Option<Problem>,
    label: &'static str,
) -> AnyView {
    let problem = Signal::stored(problem);
    any_view! {
        <form method="post" action=action class="fields">
            {problem_banner(problem, fields.iter().map(|field| field.name.clone()).collect())}
            {code.map(|code| view! { <input type="hidden" name="code" value=code.expose().to_owned() /> })}
            {fields.into_iter().map(|field| field.view(problem)).collect_view()}
            <button class="button primary">{label}</button>
        </form>
    }
}

fn page(head: DocumentHead, title: &'static str, content: impl FnOnce() -> AnyView) -> String {
    Owner::new_root(None).with(|| {
        let body = any_view! {
            <main class="entry">
                {brand()}
                <section class="card">
                    <h1>{title}</h1>
                    {content()}
                </section>
                <p class="muted">"The console and control plane for memcached"</p>
            </main>
        };
        document(head, format!("{title} · Memdeck"), ().into_any(), body).to_html()
    })
}
