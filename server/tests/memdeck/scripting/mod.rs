//! Many nodes at once, the console from a script, and the packages.

mod applying;
mod commands;
mod figures;
mod following;
mod import;
mod packages;
mod reference;

mod unattended;
