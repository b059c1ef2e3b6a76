//! The pieces that pages are made of. Their looks are in `style/`.

mod code;
mod context;
mod controls;
mod dialog;
mod dialog_host;
mod field;
mod icon;
mod layout;
pub mod node_status;
pub mod operation_status;
mod sentence;
mod table;
mod tabs;
mod text_table;
mod words;

pub use code::code_block;
pub use context::AppContext;
pub use controls::*;
pub use dialog::{Block, Dialog, Followup, MAX_ROWS, PreviewWhen};
pub use dialog_host::dialog_host;
#[cfg(feature = "ssr")]
pub use field::problem_banner;
pub use field::{Choice, Field, FormValues};
pub use icon::{Icon, brand};
pub use layout::*;
pub use sentence::sentence;
pub use table::{Column, ROWS_ON_A_PAGE, Table, pager};
pub use tabs::tabs;
pub use text_table::{Cell, TextRow, TextTable};
pub use words::{bytes_of, bytes_per_second, details};
