//! cached.
