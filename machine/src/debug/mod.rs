//! `--gdb`: a stub of GDB's remote protocol.
//!
//! The debugger only looks: the machine runs as it would have, and waits wherever GDB wants it.
//! The `gdbstub` crate is not used because its target's type outlives a stop, while here the
//! machine is lent anew for each.

mod commands;
mod connection;
mod session;
mod target;
mod view;

use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::sync::Arc;

use twinplane_cpu::{Debuggee, Pause};
use twinplane_memory::PhysicalMemory;

pub(crate) use session::Session;
use target::Target;

use crate::engine::{Backplane, Engine, Host, PausingHost, Plan, World};
use crate::steward::Steward;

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

/// A steward, with a debugger between it and the engine.
struct Debugged<'a, 'b> {
    steward: &'a mut Steward<'b>,
    session: &'a mut Session,
    memory: PhysicalMemory,
}

impl Debugged<'_, '_> {
    fn lend(&mut self, cores: Vec<&mut dyn Debuggee>, to: impl FnOnce(&mut Session, &mut Target)) {
        let kernel = self.steward.supervisor.kernel();
        let cores = cores.into_iter().map(|core| core as &mut dyn Debuggee).collect();
        to(self.session, &mut Target { cores, memory: &self.memory, kernel });
    }
}

impl<B: Backplane> Host<B> for Debugged<'_, '_> {
    fn serve(&mut self, world: &mut World<'_, B>) -> Option<Plan> {
        self.lend(world.debuggees(), Session::attend);
        if self.session.control.is_interrupted() {
            // A guest that is killed at a breakpoint must not make its next system call.
            world.take_calls();
        }
        let plan = self.steward.serve(world);
        if let Some(ending) = self.steward.finish.as_ref().map(|finish| finish.ending.clone()) {
            self.lend(world.debuggees(), |session, target| session.end(target, &ending));
        }
        plan
    }
}

impl<B: Backplane> PausingHost<B> for Debugged<'_, '_> {
    fn pause(&mut self, cores: Vec<&mut dyn Debuggee>, place: usize, pause: Pause) {
        self.lend(cores, |session, target| session.pause(target, place, pause));
    }
}

/// Runs an engine under a debugger, until the steward stops it.
pub(crate) fn run<B: Backplane>(
    engine: &mut Engine<B>,
    steward: &mut Steward<'_>,
    session: &mut Session,
) {
    engine.cores.iter_mut().for_each(|core| core.set_triggers(&session.triggers));
    let memory = engine.memory.clone();
    engine.run_debugged(&mut Debugged { steward, session, memory });
}
