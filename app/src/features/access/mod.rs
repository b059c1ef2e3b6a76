//! Who may use Memdeck: users, API tokens, and one's own account.

mod account;
mod actions;
mod data;
mod roles;
pub mod tokens;
mod users;

use crate::features::prelude::*;

pub fn pages() -> Vec<PageSpec> {
    let users = PageSpec::new(Route::at("users"), "Users", users::page);
    let tokens = PageSpec::new(Route::at("tokens"), "API tokens", tokens::page);
    vec![
        users.in_menu(Icon::USER, Administer).under("Access"),
        tokens.in_menu(Icon::KEY, Administer),
        PageSpec::new(routes::ACCOUNT, "Your account", account::page),
    ]
}
