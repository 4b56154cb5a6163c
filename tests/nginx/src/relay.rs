//! Delays what a server says, so that requests cross its GOAWAY on the wire.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpStream};
use std::sync::{Arc, Condvar, Mutex};
use std::thread;

/// Passes connections on to a server.
pub struct Relay {
    /// Where it listens.
    pub origin: String,
    gate: Arc<Gate>,
}

#[derive(Default)]
struct Gate {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    connections: usize,
    /// How many of the first connections hear nothing while bytes are awaited.
    held: usize,
    awaited: usize,
}

impl Relay {
    pub(crate) fn to(server: SocketAddr) -> Self {
        let (listener, address) = crate::listen();
        let gate = Arc::<Gate>::default();
        let relay = Self {
            origin: format!("https://{address}"),
            gate: gate.clone(),
        };
        thread::spawn(move || {
            while let Ok((client, _)) = listener.accept()
                && let Ok(server) = TcpStream::connect(server)
            {
                gate.join(&client, &server);
            }
        });
        relay
    }

    /// The connections that are open now hear nothing until clients have sent so many more bytes.
    pub fn hold_until(&self, bytes: usize) {
        let mut state = self.gate.state.lock().unwrap();
        (state.held, state.awaited) = (state.connections, bytes);
    }
}

impl Gate {
    fn join(self: &Arc<Self>, client: &TcpStream, server: &TcpStream) {
        let mut state = self.state.lock().unwrap();
        let number = state.connections;
        state.connections += 1;
        let (up, down) = (self.clone(), self.clone());
        pass(client, server, move |bytes| {
            let mut state = up.state.lock().unwrap();
            state.awaited = state.awaited.saturating_sub(bytes);
            up.changed.notify_all();
        });
        pass(server, client, move |_| {
            let is_held = |state: &mut State| number < state.held && state.awaited > 0;
            drop(down.changed.wait_while(down.state.lock().unwrap(), is_held));
        });
    }
}

/// Copies one way, and calls `before` with the size of each piece.
fn pass(from: &TcpStream, to: &TcpStream, before: impl Fn(usize) + Send + 'static) {
    let (mut from, mut to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
    thread::spawn(move || {
        let mut buffer = [0; 16 << 10];
        while let Ok(length @ 1..) = from.read(&mut buffer) {
            before(length);
            // Bytes go on being counted after the far end has left.
            _ = to.write_all(&buffer[..length]);
        }
        before(0);
        _ = to.shutdown(Shutdown::Write);
    });
}
