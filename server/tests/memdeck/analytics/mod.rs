//! The history of traffic: what is counted, how it is kept, and how it is read.

mod coalescing;
mod counts;
mod evictions;
mod pages;
mod periods;
mod ranges;
mod subjects;
mod tiers;
mod upgrade;
