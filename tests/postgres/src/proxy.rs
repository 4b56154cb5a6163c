//! A network that can be made to fail.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread;

/// Passes connections on to a port on loopback.
pub struct Proxy {
    /// Where it listens, on 127.0.0.1.
    pub port: u16,
    state: Arc<Mutex<State>>,
}

#[derive(Default)]
struct State {
    is_cut: bool,
    /// The answer to the next request that holds this text is lost, with its connection.
    doomed: Option<Vec<u8>>,
    sockets: Vec<Weak<TcpStream>>,
}

impl Proxy {
    /// Starts one that leads to `target`.
    pub fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let (port, state) = (
            listener.local_addr().unwrap().port(),
            Arc::<Mutex<State>>::default(),
        );
        let weak = Arc::downgrade(&state);
        thread::spawn(move || {
            for client in listener.incoming().flatten() {
                let Some(state) = weak.upgrade() else { return };
                let mut locked = state.lock().unwrap();
                if !locked.is_cut
                    && let Ok(server) = TcpStream::connect(("127.0.0.1", target))
                {
                    let (client, server) = (Arc::new(client), Arc::new(server));
                    locked
                        .sockets
                        .extend([Arc::downgrade(&client), Arc::downgrade(&server)]);
                    for (from, to) in [(client.clone(), server.clone()), (server, client)] {
                        let state = state.clone();
                        thread::spawn(move || pass_on(&from, &to, &state));
                    }
                }
            }
        });
        Self { port, state }
    }

    /// Closes every connection, and refuses new ones until it is mended.
    pub fn cut(&self) {
        let mut state = self.state.lock().unwrap();
        state.is_cut = true;
        for socket in state
            .sockets
            .drain(..)
            .filter_map(|socket| socket.upgrade())
        {
            _ = socket.shutdown(Shutdown::Both);
        }
    }

    /// Takes connections again.
    pub fn mend(&self) {
        self.state.lock().unwrap().is_cut = false;
    }

    /// Delivers the next request that holds `text`, but closes the connection before its answer.
    pub fn lose_the_answer_to(&self, text: &str) {
        self.state.lock().unwrap().doomed = Some(text.into());
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.cut();
    }
}

fn pass_on(mut from: &TcpStream, mut to: &TcpStream, state: &Mutex<State>) {
    _ = to.set_nodelay(true);
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer) {
        let bytes = &buffer[..length];
        let holds = |text: &mut Vec<u8>| bytes.windows(text.len()).any(|window| window == *text);
        if state.lock().unwrap().doomed.take_if(holds).is_some() {
            _ = from.shutdown(Shutdown::Both);
        }
        // Reading goes on after a failed write. If the server could not send its first answer, it
        // would drop the requests that were pipelined behind it.
        _ = to.write_all(bytes);
    }
    _ = to.shutdown(Shutdown::Write);
}
