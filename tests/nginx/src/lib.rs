//! A real nginx on loopback. `nginx.conf`, beside this file, has its paths.

mod relay;

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::sync::Arc;
use std::time::Duration;

use backstitch_net::{Authorities, Connections, Network};
use tempfile::TempDir;

pub use crate::relay::Relay;

/// A running nginx, which stops when this is dropped. It closes a connection after two requests.
pub struct Nginx {
    process: Child,
    folder: TempDir,
    plain: SocketAddr,
    tls: SocketAddr,
    /// What `/slow` leads to: it is connected to, and never answers.
    _silent: TcpListener,
}

fn listen() -> (TcpListener, SocketAddr) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    (listener, address)
}

/// Debian keeps it off the `PATH` of ordinary users.
fn program() -> &'static str {
    let debian = "/usr/sbin/nginx";
    if Path::new(debian).exists() {
        debian
    } else {
        "nginx"
    }
}

impl Nginx {
    /// Returns once it listens.
    pub fn start() -> Self {
        // Another program may take a port between our choosing it and nginx binding it.
        let started = (0..5).find_map(|_| Self::try_start());
        started.expect("nginx did not start; its reason is on stderr")
    }

    fn try_start() -> Option<Self> {
        let folder = tempfile::tempdir().unwrap();
        let [(silent, upstream), plain, tls] = [listen(), listen(), listen()];
        let [plain, tls] = [plain, tls].map(|(_, address)| address);
        let config = include_str!("nginx.conf")
            .replace("PLAIN_PORT", &plain.port().to_string())
            .replace("TLS_PORT", &tls.port().to_string())
            .replace("SILENT_PORT", &upstream.port().to_string());
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        for (name, text) in [
            ("nginx.conf", config),
            ("cert.pem", made.cert.pem()),
            ("key.pem", made.signing_key.serialize_pem()),
        ] {
            fs::write(folder.path().join(name), text).unwrap();
        }
        let process = Command::new(program())
            .args(["-e", "stderr", "-c", "nginx.conf", "-p"])
            .arg(folder.path())
            .spawn()
            .expect("cannot run nginx; `cargo xtask test tools` installs it");
        let mut nginx = Self {
            process,
            folder,
            plain,
            tls,
            _silent: silent,
        };
        // It writes this file after it has bound its ports.
        while !nginx.path("nginx.pid").exists() {
            if nginx.process.try_wait().unwrap().is_some() {
                return None;
            }
            std::thread::sleep(Duration::from_millis(5));
        }
        Some(nginx)
    }

    /// Its origins, each with the protocol that it names in the header `x-answered` there.
    pub fn origins(&self) -> [(String, &'static str); 2] {
        [
            (format!("http://{}", self.plain), "HTTP/1.1"),
            (format!("https://{}", self.tls), "HTTP/2.0"),
        ]
    }

    /// A further way to its HTTP/2 origin.
    pub fn relay(&self) -> Relay {
        Relay::to(self.tls)
    }

    /// A file in its folder, such as `cert.pem`, or `dav/a` after a `PUT` to `/dav/a`.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// A new pool that trusts its certificate.
    pub fn connections(&self) -> Connections {
        let authorities = Authorities::from_pem(&fs::read(self.path("cert.pem")).unwrap());
        Connections::new(Arc::new(Network::default().trusting(authorities.unwrap())))
    }

    /// The requests that it has answered, sorted, each like `PUT /dav/a 201`.
    pub fn served(&self) -> Vec<String> {
        // It logs a request after answering it, and before it turns to another.
        let mut stream = TcpStream::connect(self.plain).unwrap();
        stream.write_all(b"GET /sync HTTP/1.0\r\n\r\n").unwrap();
        stream.read_to_end(&mut Vec::new()).unwrap();
        let log = fs::read_to_string(self.path("access.log")).unwrap();
        let mut lines: Vec<_> = log.lines().map(String::from).collect();
        lines.sort();
        lines
    }
}

impl Drop for Nginx {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}
