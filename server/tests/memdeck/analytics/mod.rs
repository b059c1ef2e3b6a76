//! The history of traffic: what is counted, how it is kept, and how it is read.

mod counts;
mod ranges;
mod tiers;
mod upgrade;
