//! Follows an example's README, in a copy of its folder and with services of its own.

use std::collections::{BTreeMap, VecDeque};
use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::path::Path;

use serde_json::Value;
use tokio::net::TcpListener;
use tokio::runtime::Runtime;

use crate::support::{Output, Project, repository, test_plugin};

/// Where the examples expect their services. A test has them on a free port instead.
const USUAL_ADDRESS: &str = "127.0.0.1:8700";

pub struct Example {
    pub project: Project,
    /// The arguments of the README's commands that have yet to be run.
    commands: VecDeque<String>,
    address: SocketAddr,
    _services: Runtime,
}

impl Example {
    pub fn new(name: &str) -> Self {
        let services = Runtime::new().unwrap();
        let listener = services.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let address = listener.local_addr().unwrap();
        services.spawn(example_services::serve(listener));

        let (project, folder) = (Project::new(), repository().join("examples").join(name));
        for entry in fs::read_dir(folder).unwrap() {
            let file = entry.unwrap().path();
            let file_name = file.file_name().unwrap().to_str().unwrap();
            if file_name == "plugin" {
                project.write("plugin.wasm", fs::read(test_plugin(name)).unwrap());
            } else if matches!(file_name.rsplit('.').next(), Some("csv" | "md" | "yaml")) {
                let text = fs::read_to_string(&file).unwrap();
                project.write(file_name, text.replace(USUAL_ADDRESS, &address.to_string()));
            }
        }
        let arguments = |line: &str| {
            let mut programs = ["backstitch ", "cargo run --release -- "].iter();
            programs.find_map(|program| line.strip_prefix(program).map(String::from))
        };
        let readme = project.read("README.md");
        Self {
            commands: readme.lines().filter_map(arguments).collect(),
            project,
            address,
            _services: services,
        }
    }

    /// Runs the README's next `backstitch` command.
    #[track_caller]
    pub fn next(&mut self) -> Output {
        let arguments = self.commands.pop_front();
        self.run(&arguments.expect("the README has no more commands"))
    }

    /// Runs another command, quoted as for a shell. `SERVICES` grants them.
    #[track_caller]
    pub fn run(&self, arguments: &str) -> Output {
        let grant = format!("--allow-http http://{}", self.address);
        let mut command = self.project.command("");
        command.args(shlex::split(&arguments.replace("SERVICES", &grant)).unwrap());
        self.project.spawn(&mut command).wait()
    }

    /// What the services answer.
    pub fn get(&self, path: &str) -> Value {
        let mut stream = TcpStream::connect(self.address).unwrap();
        write!(stream, "GET {path} HTTP/1.0\r\n\r\n").unwrap();
        let mut answer = String::new();
        stream.read_to_string(&mut answer).unwrap();
        assert!(answer.starts_with("HTTP/1.0 200"), "{answer}");
        serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap()
    }

    /// How many records each of the services' collections holds.
    pub fn counts<const N: usize>(&self, collections: [&str; N]) -> [usize; N] {
        collections.map(|name| self.get(&format!("/{name}")).as_array().unwrap().len())
    }

    /// The text of every file in `out`, by its path there. A folder's path ends with a slash.
    pub fn output(&self) -> BTreeMap<String, String> {
        entries(&self.project.path("out"), "")
    }
}

impl Drop for Example {
    fn drop(&mut self) {
        let is_done = self.commands.is_empty() || std::thread::panicking();
        assert!(is_done, "never run: {:?}", self.commands);
    }
}

fn entries(folder: &Path, prefix: &str) -> BTreeMap<String, String> {
    let mut found = BTreeMap::new();
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().display());
        if entry.path().is_dir() {
            found.extend(entries(&entry.path(), &format!("{name}/")));
            found.insert(name + "/", String::new());
        } else {
            found.insert(name, fs::read_to_string(entry.path()).unwrap());
        }
    }
    found
}
