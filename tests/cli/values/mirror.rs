//! A service on loopback that records each request, and quotes it back.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::{Arc, Mutex};

/// It answers a request that has a body with that body, and any other with its head as a JSON
/// string. The status is 400 if the target holds `refuse`.
pub struct EchoServer {
    pub url: String,
    requests: Arc<Mutex<Vec<String>>>,
}

impl EchoServer {
    pub fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let requests = Arc::<Mutex<Vec<String>>>::default();
        let seen = requests.clone();
        std::thread::spawn(move || {
            listener
                .incoming()
                .for_each(|it| answer(&it.unwrap(), &seen))
        });
        Self { url, requests }
    }

    /// Those since this was last asked, each as `METHOD target body`.
    pub fn take_requests(&self) -> Vec<String> {
        std::mem::take(&mut self.requests.lock().unwrap())
    }
}

fn answer(mut stream: &TcpStream, seen: &Mutex<Vec<String>>) {
    let mut reader = BufReader::new(stream);
    let lines = (&mut reader).lines().map_while(Result::ok);
    let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
    let Some((request, _)) = head.first().and_then(|line| line.rsplit_once(' ')) else {
        return;
    };
    let length = head
        .iter()
        .find_map(|line| line.strip_prefix("content-length: "));
    let mut body = String::new();
    let length = length.map_or(0, |length| length.parse().unwrap());
    reader.take(length).read_to_string(&mut body).unwrap();
    seen.lock()
        .unwrap()
        .push(format!("{request} {body}").trim_end().into());

    let status = if request.contains("refuse") { 400 } else { 200 };
    if body.is_empty() {
        body = serde_json::to_string(&head.join("\n")).unwrap();
    }
    let headers = format!(
        "connection: close\r\ncontent-type: application/json\r\ncontent-length: {}",
        body.len()
    );
    _ = write!(stream, "HTTP/1.1 {status} -\r\n{headers}\r\n\r\n{body}");
}
