//! Loopback ports that stay free between being chosen and being used.
//!
//! Asking the kernel for port 0 and closing it again is a race: any outgoing connection may take
//! that port next. These ports lie below the kernel's own range, and each is claimed by holding
//! the UDP port of the same number, which every process that uses this module respects.

use std::{
    net::{Ipv4Addr, SocketAddr, UdpSocket},
    ops::Range,
    sync::{
        LazyLock,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
};

use anyhow::{Context, Result};

use crate::sockets::try_bind;

const PORTS: Range<u16> = 20_000..32_000;

/// A claim on a TCP port of 127.0.0.1, which ends when this is dropped.
#[derive(Debug)]
pub struct Port {
    number: u16,
    _claim: UdpSocket,
}

impl Port {
    /// Claims any free port. A process goes round all of them before it takes one again, since a
    /// cluster may still list the stopped node that had it.
    pub fn any() -> Result<Self> {
        static NEXT: LazyLock<AtomicUsize> =
            LazyLock::new(|| rand::random_range(0..PORTS.len()).into());
        (PORTS.map(|_| PORTS.start + (NEXT.fetch_add(1, Relaxed) % PORTS.len()) as u16))
            .find_map(Self::claim)
            .with_context(|| format!("no port from {} to {} is free", PORTS.start, PORTS.end))
    }

    /// Claims the port `number`, if it is free.
    pub fn claim(number: u16) -> Option<Self> {
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, number));
        let claim = UdpSocket::bind(address).ok().filter(|_| number != 0)?;
        try_bind(address).ok()?;
        Some(Self { number, _claim: claim })
    }

    pub fn number(&self) -> u16 {
        self.number
    }
}

/// A free port of 127.0.0.1, claimed until this process ends.
pub fn free_port() -> Result<u16> {
    let port = Port::any()?;
    let number = port.number;
    std::mem::forget(port);
    Ok(number)
}
