//! scripting.
