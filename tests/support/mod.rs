//! What the suites share: a scratch folder to run the command in, a server, and a mock service.

pub mod mock;
pub mod node;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use tempfile::TempDir;
use test_postgres::Database;

/// Ends a test that hangs. It is no measure of speed.
const HANG_TIMEOUT: Duration = Duration::from_secs(240);

pub fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

/// `BACKSTITCH_TEST_BINARY` names another build, such as a release one.
pub fn binary() -> PathBuf {
    std::env::var_os("BACKSTITCH_TEST_BINARY").map_or_else(
        || env!("CARGO_BIN_EXE_backstitch").into(),
        |path| repository().join(path),
    )
}

/// A component that `cargo xtask plugins` has built.
pub fn test_plugin(name: &str) -> PathBuf {
    let path = repository().join(format!("target/plugins/{name}.wasm"));
    assert!(path.exists(), "run `cargo xtask plugins {name}` first");
    path
}

/// Waits until `condition` gives a value.
#[track_caller]
pub fn eventually<T>(what: &str, mut condition: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(value) = condition() {
            return value;
        }
        assert!(
            start.elapsed() < HANG_TIMEOUT,
            "gave up waiting until {what}"
        );
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// A folder with its own store, `store.db`, and an empty folder `ledger`.
pub struct Project {
    folder: TempDir,
    processes: AtomicU32,
    /// In place of `store.db`.
    pub database: Option<Database>,
}

impl Project {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        fs::create_dir(folder.path().join("ledger")).unwrap();
        Self {
            folder,
            processes: AtomicU32::new(0),
            database: None,
        }
    }

    /// One on SQLite and one on PostgreSQL, each with this as `main.yaml`.
    pub fn on_each_store(workflow: &str) -> [Self; 2] {
        [None, Some(Database::shared())].map(|database| Self {
            database,
            ..Self::with(workflow)
        })
    }

    /// With this as `main.yaml`.
    pub fn with(workflow: &str) -> Self {
        let project = Self::new();
        project.write_workflow("main.yaml", workflow);
        project
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), content).unwrap();
    }

    /// Takes off the text's indentation, and declares the test plugins that it uses.
    pub fn write_workflow(&self, name: &str, text: &str) {
        let lines = text.lines().filter(|line| !line.trim().is_empty());
        let margin = lines
            .clone()
            .map(|line| line.len() - line.trim_start().len())
            .min()
            .unwrap_or(0);
        let mut text: String = lines.map(|line| format!("{}\n", &line[margin..])).collect();
        let used: Vec<_> = ["kit", "rogue"]
            .into_iter()
            .filter(|plugin| text.contains(&format!("{plugin}/")))
            .collect();
        for plugin in &used {
            fs::copy(test_plugin(plugin), self.path(&format!("{plugin}.wasm"))).unwrap();
        }
        if !used.is_empty() && !text.contains("plugins:") {
            let declared: Vec<_> = used
                .iter()
                .map(|plugin| format!("{plugin}: {plugin}.wasm"))
                .collect();
            let declared = format!("plugins: {{{}}}", declared.join(", "));
            text = match text.strip_prefix('{') {
                Some(rest) => format!("{{{declared}, {rest}"),
                None => format!("{text}{declared}\n"),
            };
        }
        self.write(name, text);
    }

    pub fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// The command with these words, in this folder. `LEDGER` grants `/ledger`.
    pub fn command(&self, words: &str) -> Command {
        let mut command = Command::new(binary());
        command.args(
            words
                .replace("LEDGER", "--allow-dir ledger=ledger")
                .split_whitespace(),
        );
        self.set_up(&mut command);
        command
    }

    /// Has a command that leads to ours run in this folder, with this store.
    pub fn set_up(&self, command: &mut Command) {
        let is_setting = |name: &str| {
            ["BACKSTITCH_", "OTEL_", "PG"]
                .iter()
                .any(|it| name.starts_with(it))
        };
        for (name, _) in std::env::vars_os().filter(|(name, _)| is_setting(&name.to_string_lossy()))
        {
            command.env_remove(name);
        }
        // A killed process keeps its runs until its lease has run out.
        let store = match &self.database {
            Some(database) => format!("{}&lease=3s", database.url()).into(),
            None => self.path("store.db"),
        };
        command
            .current_dir(self.folder.path())
            .stdin(Stdio::null())
            .env("BACKSTITCH_STORE", store)
            .env(
                "BACKSTITCH_CACHE",
                Path::new(env!("CARGO_TARGET_TMPDIR")).join("cache"),
            );
    }

    #[track_caller]
    pub fn run(&self, words: &str) -> Output {
        self.start(words).wait()
    }

    /// Runs the command through `wrapper`, which is given it as its last arguments.
    #[track_caller]
    pub fn run_within(&self, wrapper: &[&str], words: &str) -> Output {
        let mut command = Command::new(wrapper[0]);
        let ours = self.command(words);
        command.args(&wrapper[1..]).arg(ours.get_program());
        self.set_up(command.args(ours.get_args()));
        self.spawn(&mut command).wait()
    }

    /// Runs `openssl` with these words, in this folder.
    #[track_caller]
    pub fn openssl(&self, words: &str) {
        let mut command = Command::new("openssl");
        self.set_up(command.args(words.split_whitespace()));
        self.spawn(&mut command).wait().exits(0);
    }

    pub fn start(&self, words: &str) -> Process {
        self.spawn(&mut self.command(words))
    }

    /// Output goes to files, so that it can be read meanwhile and no pipe fills.
    pub fn spawn(&self, command: &mut Command) -> Process {
        let number = self.processes.fetch_add(1, Ordering::Relaxed);
        let [stdout, stderr] =
            ["out", "err"].map(|stream| self.path(&format!(".std{stream}-{number}")));
        let child = command
            .stdout(File::create(&stdout).unwrap())
            .stderr(File::create(&stderr).unwrap())
            .spawn();
        Process {
            child: child.unwrap_or_else(|error| panic!("{command:?}: {error}")),
            stdout,
            stderr,
        }
    }

    /// The run, as `show --json` gives it.
    #[track_caller]
    pub fn show(&self, id: &str) -> Value {
        self.run(&format!("show {id} --json")).exits(0).json()
    }

    #[track_caller]
    pub fn await_status(&self, id: &str, status: &str) {
        eventually(&format!("{id} is {status}"), || {
            let shown = self.run(&format!("show {id} --json"));
            (shown.code == Some(0) && shown.json()["status"] == status).then_some(())
        });
    }

    /// What `--events` wrote to this file, each as `event path`.
    pub fn events(&self, name: &str) -> Vec<String> {
        let brief = |line| {
            let event: Value = serde_json::from_str(line).unwrap();
            format!(
                "{} {}",
                event["event"].as_str().unwrap(),
                event["step"].as_str().unwrap()
            )
        };
        self.read(name).lines().map(brief).collect()
    }

    /// The effects that `kit/effect` has left in the ledger: the path of each, by idempotency key.
    pub fn effects(&self) -> BTreeMap<String, String> {
        let names = fs::read_dir(self.path("ledger"))
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap());
        names
            .filter(|name| name != "log" && !name.ends_with(".gate"))
            .map(|key| (key.clone(), self.read(&format!("ledger/{key}"))))
            .collect()
    }

    /// Lets the calls of `kit/effect` that wait for this gate go on.
    pub fn open_gate(&self, gate: &str) {
        self.write(&format!("ledger/{gate}.gate"), "");
    }

    /// The calls that reached the ledger, each as `phase path`.
    pub fn calls(&self) -> Vec<String> {
        let log = fs::read_to_string(self.path("ledger/log")).unwrap_or_default();
        log.lines()
            .map(|line| line.splitn(3, ' ').take(2).collect::<Vec<_>>().join(" "))
            .collect()
    }

    #[track_caller]
    pub fn await_call(&self, call: &str) {
        eventually(call, || {
            self.calls().iter().any(|made| made == call).then_some(())
        });
    }
}

/// A command in progress. It is killed if this is dropped.
pub struct Process {
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
}

fn text_of(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap()).into()
}

impl Process {
    pub fn stderr(&self) -> String {
        text_of(&self.stderr)
    }

    /// Waits until it has written `text` to stderr.
    #[track_caller]
    pub fn await_stderr(&mut self, text: &str) {
        eventually(&format!("it says {text:?}"), || {
            let has_ended = self.has_ended();
            let said = self.stderr();
            assert!(
                said.contains(text) || !has_ended,
                "it ended without saying {text:?}:\n{said}"
            );
            said.contains(text).then_some(())
        });
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn has_ended(&mut self) -> bool {
        self.child.try_wait().unwrap().is_some()
    }

    /// As `kill -9` does.
    #[track_caller]
    pub fn kill(mut self) -> Output {
        _ = self.child.kill();
        self.wait()
    }

    #[track_caller]
    pub fn wait(mut self) -> Output {
        let status = eventually("the command ends", || self.child.try_wait().unwrap());
        let ended = Output {
            code: status.code(),
            stdout: text_of(&self.stdout),
            stderr: self.stderr(),
        };
        // A guest's panic is quoted, and indented.
        assert!(
            !ended
                .stderr
                .lines()
                .any(|line| line.starts_with("thread '")),
            "{ended:#?}"
        );
        ended
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        _ = self.child.kill();
        _ = self.child.wait();
    }
}

#[derive(Debug)]
pub struct Output {
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
}

impl Output {
    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(
            self.code,
            Some(code),
            "stdout:\n{}\nstderr:\n{}",
            self.stdout,
            self.stderr
        );
        self
    }

    /// Checks that stderr holds `text`.
    #[track_caller]
    pub fn says(self, text: &str) -> Self {
        assert!(
            self.stderr.contains(text),
            "{text:?} is not in:\n{}",
            self.stderr
        );
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.stdout).unwrap_or_else(|error| panic!("{error}: {self:#?}"))
    }
}
