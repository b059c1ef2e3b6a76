//! Memdeck.
