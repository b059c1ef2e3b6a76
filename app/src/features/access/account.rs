//! One's own account: the role, the password and the logins.

use super::{actions, roles};
use crate::features::prelude::*;

pub fn page(_: Live<()>) -> AnyView {
    let Identity { name, role, tenant, single_sign_on } = AppContext::current().user.get_value();
    let about = facts(vec![
        ("User name", name.clone().into_any()),
        ("Role", roles::name(role, tenant.as_deref()).into_any()),
    ]);
    let section = |title: &'static str, words: &'static str, button: AnyView| {
        card(title, vec![button], any_view! { <p class="body muted">{words}</p> })
    };
    let password = if single_sign_on {
        let words = "You come by single sign-on, so you have no password here. Your groups at the provider give your role.";
        section("Password", words, ().into_any())
    } else {
        let change = Button::new("Change password").opens(ViewBuckets, change_password);
        section("Password", "Changing it logs you out of every other browser.", change)
    };
    let summary = "Your role, your password and your logins";
    let sign_out =
        Button::new("Sign out everywhere").opens(ViewBuckets, move || sign_out(name.clone()));
    let words = "If you have left a browser logged in somewhere, end its login from here.";
    let cards = vec![card("You", Vec::new(), about), password, section("Logins", words, sign_out)];
    any_view! {
        {page_header("Your account".into_any(), summary.into_any(), Vec::new())}
        {group("columns even", vec![group("stack", cards)])}
    }
}

fn change_password() -> Dialog {
    let new = Field::password("new", "New password")
        .hint(format!("At least {} characters.", PASSWORD_LENGTHS.start()));
    Dialog::new("Change your password")
        .field(Field::password("current", "Present password").autofill("current-password"))
        .field(new.autofill("new-password"))
        .field(Field::password("repeat", "Repeat the new password").autofill("new-password"))
        .action("Change password", async |values| {
            let new = values.text("new");
            if new != values.text("repeat") {
                return Err(Problem::invalid("repeat", "The two passwords differ."));
            }
            actions::change_password(values.text("current").into(), new.into()).await?;
            Ok(Followup::done("Changed your password, and ended your other logins."))
        })
}

fn sign_out(name: String) -> Dialog {
    Dialog::new("Sign out everywhere?")
        .text("Every browser in which you are logged in goes back to the login page, and so does this one.")
        .destructive()
        .action("Sign out everywhere", async move |_| {
            actions::sign_out_user(name.clone()).await?;
            Ok(Followup::default())
        })
}
