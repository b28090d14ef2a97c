//! `--gdb`: a stub of GDB's remote protocol.
//!
//! The debugger only looks: the machine runs as it would have, and waits wherever GDB wants it.
//! The `gdbstub` crate is not used because its target's type outlives a stop, while here the
//! machine is lent anew for each.

mod commands;
mod connection;
mod entry;
mod present;
mod replies;
mod reverse;
mod session;
mod target;
mod view;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

pub(crate) use entry::KernelEntry;
pub(crate) use present::{Debuggable, run};
pub(crate) use session::Session;

/// A port of the loopback interface, on which a run waits for GDB before its first instruction.
#[derive(Clone, Debug)]
pub struct GdbPort {
    listener: Arc<TcpListener>,
    /// Where it listens.
    pub address: SocketAddr,
}

impl GdbPort {
    /// Listens on a port; on any free one, if that is 0.
    ///
    /// # Errors
    ///
    /// Fails if the port is taken or reserved.
    pub fn open(port: u16) -> io::Result<Self> {
        let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port))?;
        listener.set_nonblocking(true)?;
        Ok(Self { address: listener.local_addr()?, listener: Arc::new(listener) })
    }
}
