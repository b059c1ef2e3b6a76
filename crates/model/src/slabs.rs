//! slabs.
