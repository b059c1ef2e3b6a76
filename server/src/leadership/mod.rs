//! Several control servers on one database: one leads, and the standbys proxy their requests to it.

mod address;
mod election;
mod gateway_link;
mod peer;
mod peer_tls;
mod proxy;
mod state;

pub use self::{
    address::candidate,
    election::Election,
    gateway_link::LeaderLink,
    proxy::router,
    state::{LeaderLocation, LeaderState},
};
