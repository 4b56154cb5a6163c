//! A scratch store, a server on it, and a client that costs little beside them.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use serde_json::Value;
use tempfile::TempDir;

use crate::plugins;
use crate::shell::{read, root};

const METRICS_TOKEN: &str = "bench";

pub struct Fixture {
    binary: PathBuf,
    folder: TempDir,
}

impl Fixture {
    pub fn new(binary: &Path) -> Result<Self> {
        let binary = binary
            .canonicalize()
            .with_context(|| format!("cannot find {}", binary.display()))?;
        // Not the system's temporary folder, which may be in memory and would flatter the store.
        let folder = TempDir::new_in(root().join("target"))?;
        for name in ["kit", "rogue"] {
            let built = root().join(format!("target/plugins/{name}.wasm"));
            if !built.exists() {
                plugins::refresh(&[name])?;
            }
            fs::copy(built, folder.path().join(format!("{name}.wasm")))?;
        }
        Ok(Self { binary, folder })
    }

    fn command(&self, words: &str) -> Command {
        let mut command = Command::new(&self.binary);
        command
            .args(words.split_whitespace())
            .current_dir(&self.folder);
        command
            .env("BACKSTITCH_STORE", "store.db")
            .env("BACKSTITCH_CACHE", "cache");
        command
    }

    /// Gives its token.
    pub fn add_tenant(&self, name: &str) -> Result<String> {
        read(&mut self.command(&format!("tenant add {name} --quiet")))
    }

    pub fn deploy(&self, server: &Server, token: &str, name: &str, workflow: &str) -> Result<()> {
        let file = tempfile::Builder::new()
            .suffix(".yaml")
            .tempfile_in(&self.folder)?;
        fs::write(&file, workflow)?;
        let mut deploy = self.command(&format!(
            "deploy --quiet --name {name} --server http://{}",
            server.address
        ));
        read(deploy.arg(file.path()).env("BACKSTITCH_TOKEN", token)).map(drop)
    }

    /// Returns once it is ready. It has every default, its log included.
    pub fn serve(&self) -> Result<Server> {
        let log = self.folder.path().join("log");
        let mut command = self.command("serve --listen 127.0.0.1:0");
        command
            .env("BACKSTITCH_METRICS_TOKEN", METRICS_TOKEN)
            .stderr(File::create(&log)?);
        let mut server = Server {
            process: command.spawn()?,
            address: String::new(),
        };
        while server.address.is_empty() {
            std::thread::sleep(Duration::from_millis(2));
            let said = fs::read_to_string(&log)?;
            ensure!(
                server.process.try_wait()?.is_none(),
                "the server ended:\n{said}"
            );
            let address = said
                .split_once("http://")
                .and_then(|(_, rest)| rest.split_once('"'));
            server.address = address.unwrap_or_default().0.into();
        }
        server.connect("")?.send("GET /readyz", "")?;
        Ok(server)
    }
}

/// It is killed when this is dropped.
pub struct Server {
    process: Child,
    address: String,
}

impl Server {
    pub fn connect(&self, token: &str) -> Result<Client> {
        let stream = TcpStream::connect(&self.address)?;
        stream.set_nodelay(true)?;
        Ok(Client {
            stream: BufReader::new(stream),
            token: token.into(),
        })
    }

    /// `name` is what follows `backstitch_`.
    pub fn metric(&self, name: &str) -> Result<u64> {
        let (metrics, start) = (
            self.connect(METRICS_TOKEN)?.send("GET /metrics", "")?,
            format!("backstitch_{name} "),
        );
        Ok(metrics
            .lines()
            .find_map(|line| line.strip_prefix(&start))
            .unwrap_or("0")
            .parse()?)
    }

    /// The most that it has had resident, in MiB.
    pub fn peak_memory(&self) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))
            .context("this needs Linux")?;
        let peak = status
            .lines()
            .find_map(|line| line.strip_prefix("VmHWM:")?.split_whitespace().next());
        Ok(peak
            .context("the system does not give VmHWM")?
            .parse::<u64>()?
            >> 10)
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// One connection.
pub struct Client {
    stream: BufReader<TcpStream>,
    token: String,
}

impl Client {
    /// `line` is like `GET /v1/runs`. Anything but a 200 is an error.
    fn send(&mut self, line: &str, body: &str) -> Result<String> {
        let (token, length) = (&self.token, body.len());
        let request = format!(
            "{line} HTTP/1.1\r\nhost: bench\r\nauthorization: Bearer {token}\r\ncontent-length: {length}\r\n\r\n{body}"
        );
        self.stream.get_mut().write_all(request.as_bytes())?;
        let mut head = String::new();
        while self.stream.read_line(&mut head)? > "\r\n".len() {}
        let Some(length) = head
            .lines()
            .find_map(|line| line.strip_prefix("content-length: "))
        else {
            bail!("{line} was not answered");
        };
        let mut body = String::new();
        self.stream
            .by_ref()
            .take(length.parse()?)
            .read_to_string(&mut body)?;
        ensure!(head.starts_with("HTTP/1.1 200"), "{line}: {body}");
        Ok(body)
    }

    pub fn json(&mut self, line: &str, body: &str) -> Result<Value> {
        Ok(serde_json::from_str(&self.send(line, body)?)?)
    }
}
