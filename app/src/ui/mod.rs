//! The pieces that pages are made of. Their looks are in `style/`.

mod code;
mod controls;
mod dialog;
mod field;
mod icon;
mod layout;
mod table;

pub use code::code_block;
pub use controls::{Button, Choice, cursor_pager, search_box, segments, select};
pub use dialog::{Block, Dialog, Look, MAX_ROWS, Outcome, dialog_host};
pub use field::{Field, Values, problem_banner};
pub use icon::{Icon, brand};
pub use layout::{
    Tone, badge, callout, card, empty_state, facts, gauge, meter, more_link, page_header, text,
};
#[cfg(feature = "ssr")]
pub use table::ROWS_ON_A_PAGE;
pub use table::{Column, Table};
