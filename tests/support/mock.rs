//! An HTTP/1.1 server on loopback that answers as a test tells it to.

use std::collections::HashMap;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

#[derive(Clone)]
pub struct Received {
    pub method: String,
    /// With its query.
    pub path: String,
    headers: HashMap<String, String>,
    pub body: Vec<u8>,
}

impl Received {
    /// Empty if there is none.
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).map_or("", String::as_str)
    }
}

pub struct Reply {
    head: String,
    body: Vec<u8>,
}

impl Reply {
    pub fn new(status: u16) -> Self {
        Self {
            head: format!("HTTP/1.1 {status} \r\nconnection: close\r\n"),
            body: Vec::new(),
        }
    }

    pub fn header(mut self, name: &str, value: impl std::fmt::Display) -> Self {
        self.head += &format!("{name}: {value}\r\n");
        self
    }

    pub fn body(self, body: impl Into<Vec<u8>>) -> Self {
        Self {
            body: body.into(),
            ..self
        }
    }
}

pub struct Mock {
    /// Its address and port.
    pub host: String,
    seen: Arc<Mutex<Vec<Received>>>,
}

impl Mock {
    /// It takes one request at a time, and only bodies with a length.
    pub fn start(mut answer: impl FnMut(&Received) -> Reply + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let mock = Self {
            host: listener.local_addr().unwrap().to_string(),
            seen: Arc::default(),
        };
        let seen = mock.seen.clone();
        std::thread::spawn(move || {
            for mut stream in listener.incoming().flatten() {
                let Some(asked) = read(&stream) else { continue };
                let Reply { head, body } = answer(&asked);
                let head = format!("{head}content-length: {}\r\n\r\n", body.len());
                let body = if asked.method == "HEAD" {
                    &[][..]
                } else {
                    &body
                };
                seen.lock().unwrap().push(asked);
                _ = stream.write_all(&[head.as_bytes(), body].concat());
            }
        });
        mock
    }

    pub fn origin(&self) -> String {
        format!("http://{}", self.host)
    }

    pub fn seen(&self) -> Vec<Received> {
        self.seen.lock().unwrap().clone()
    }
}

fn read(stream: &TcpStream) -> Option<Received> {
    let mut reader = BufReader::new(stream);
    // A TLS handshake is hung up on.
    reader
        .fill_buf()
        .ok()?
        .first()
        .filter(|it| it.is_ascii_uppercase())?;
    let mut lines = reader.by_ref().lines().map_while(Result::ok);
    let first = lines.next()?;
    let mut words = first.split(' ').map(str::to_owned);
    let headers = lines.map_while(|line| {
        let (name, value) = line.split_once(": ")?;
        Some((name.to_lowercase(), value.to_owned()))
    });
    let mut asked = Received {
        method: words.next()?,
        path: words.next()?,
        headers: headers.collect(),
        body: Vec::new(),
    };
    asked.body = vec![0; asked.header("content-length").parse().unwrap_or(0)];
    reader.read_exact(&mut asked.body).ok()?;
    Some(asked)
}
