//! Stands in for the io_uring on systems that have none.

use std::{io, task::Waker};

use crate::ring_ops::{RingEvent, RingOp};

pub enum NoRing {}

impl NoRing {
    pub fn open() -> io::Result<Self> {
        Err(io::Error::new(io::ErrorKind::Unsupported, "only Linux has it"))
    }

    pub fn submit<'a>(
        &mut self,
        _: impl Iterator<Item = (u64, RingOp<'a>)>,
        _: &mut Vec<(u64, io::Result<usize>)>,
    ) {
        match *self {}
    }

    pub fn collect(&mut self) {
        match *self {}
    }

    pub fn deliver(&mut self, _: Option<u64>, _: impl FnMut(u64, RingEvent<'_>)) {
        match *self {}
    }

    pub fn wake_on_events(&mut self, _: &Waker) {
        match *self {}
    }
}
