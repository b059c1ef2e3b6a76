//! The pieces that pages are made of. Their looks are in `style/`.

mod code;
mod controls;
mod dialog;
mod field;
mod icon;
mod layout;
mod sheet;
mod table;
mod tabs;

pub use code::code_block;
pub use controls::{Button, Choice, cursor_pager, line_form, search_box, segments, select};
pub use dialog::{Block, Dialog, Look, MAX_ROWS, Outcome, dialog_host};
pub use field::{Field, Values, problem_banner};
pub use icon::{Icon, brand};
pub use layout::{
    Tone, badge, callout, card, empty_state, facts, figures, footnote, gauge, meter, more_link,
    outer_link, page_header, text,
};
pub use sheet::{Cell, Row, Sheet};
pub use table::{Column, ROWS_ON_A_PAGE, Table, served_pager};
pub use tabs::{keyed, tabs};
