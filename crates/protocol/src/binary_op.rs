//! What each opcode of the binary protocol does.

use crate::{binary::Opcode, request::StoreMode};

/// What an opcode does, quiet or not.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum BinaryOp {
    Get { with_key: bool },
    GetAndTouch { with_key: bool },
    Touch,
    Store(StoreMode),
    Delete,
    Count { up: bool },
    Quit,
    Flush,
    Noop,
    Version,
    Stats,
    Verbosity,
    Mechanisms,
    Login,
}

impl Opcode {
    pub(crate) fn operation(self) -> Option<BinaryOp> {
        Some(match self.0 {
            0x00 | 0x09 => BinaryOp::Get { with_key: false },
            0x0c | 0x0d => BinaryOp::Get { with_key: true },
            0x1d | 0x1e => BinaryOp::GetAndTouch { with_key: false },
            0x23 | 0x24 => BinaryOp::GetAndTouch { with_key: true },
            0x1c => BinaryOp::Touch,
            0x01 | 0x11 => BinaryOp::Store(StoreMode::Set),
            0x02 | 0x12 => BinaryOp::Store(StoreMode::Add),
            0x03 | 0x13 => BinaryOp::Store(StoreMode::Replace),
            0x0e | 0x19 => BinaryOp::Store(StoreMode::Append),
            0x0f | 0x1a => BinaryOp::Store(StoreMode::Prepend),
            0x04 | 0x14 => BinaryOp::Delete,
            0x05 | 0x15 => BinaryOp::Count { up: true },
            0x06 | 0x16 => BinaryOp::Count { up: false },
            0x07 | 0x17 => BinaryOp::Quit,
            0x08 | 0x18 => BinaryOp::Flush,
            0x0a => BinaryOp::Noop,
            0x0b => BinaryOp::Version,
            0x10 => BinaryOp::Stats,
            0x1b => BinaryOp::Verbosity,
            0x20 => BinaryOp::Mechanisms,
            0x21 | 0x22 => BinaryOp::Login,
            _ => return None,
        })
    }
}
