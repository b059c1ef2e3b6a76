//! Who may use Memdeck: users, API tokens, and one's own account.

mod account;
mod actions;
mod data;
mod roles;
pub mod tokens;
mod users;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    vec![
        PageSpec::new(Route::at("users"), "Users", users::page)
            .in_menu(Icon::USER, Administer)
            .under("Access"),
        PageSpec::new(Route::at("tokens"), "API tokens", tokens::page)
            .in_menu(Icon::KEY, Administer),
        PageSpec::new(routes::ACCOUNT, "Your account", account::page),
    ]
}
