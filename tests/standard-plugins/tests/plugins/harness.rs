//! Stands in for the engine: grants a folder, keeps notes, and cuts calls off as a crash does.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::future::poll_fn;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, LazyLock, Mutex, OnceLock, mpsc};
use std::task::Poll;
use std::time::Duration;

use backstitch_sandbox::{
    Access, Call, CallLog, CallOutcome, CallPhase, CallRequest, CompensateResult, Connections,
    Failure, GrantKind, Grants, Host, Limits, Plugin, RunResult, Sandbox, SandboxConfig, Secrets,
    UndoResult,
};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::runtime::{Builder, Runtime};
use tokio::task::spawn_blocking;

static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| {
    let mut config = SandboxConfig::default();
    config.cache_dir = Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("standard-plugins"));
    Sandbox::new(config).unwrap()
});

pub const PLUGINS: [&str; 4] = ["file", "http", "csv", "jsonl"];

pub fn plugin(name: &str) -> &'static Plugin {
    static LOADED: [OnceLock<Plugin>; 4] = [const { OnceLock::new() }; 4];
    let index = PLUGINS.iter().position(|it| *it == name);
    LOADED[index.unwrap()].get_or_init(|| {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../host/runtime/components");
        let bytes = fs::read(folder.join(format!("{name}.wasm"))).unwrap();
        runtime(1).block_on(SANDBOX.load(bytes, || {})).unwrap()
    })
}

fn runtime(file_threads: usize) -> Runtime {
    let mut builder = Builder::new_current_thread();
    builder
        .enable_all()
        .max_blocking_threads(file_threads)
        .build()
        .unwrap()
}

/// A run with an empty folder granted as `/data`.
pub struct World {
    folder: TempDir,
    grants: Grants,
    access: Access,
    pub runtime: Runtime,
}

impl World {
    pub fn new() -> Self {
        let folder = tempfile::tempdir().unwrap();
        let mut grants = Grants::default();
        let data = format!("data={}", folder.path().display());
        grants.add(GrantKind::Dirs, &data).unwrap();
        let access = access(&grants);
        Self {
            folder,
            grants,
            access,
            runtime: runtime(1),
        }
    }

    /// One in which file operations really overlap. Calls cannot be cut off cleanly in it.
    pub fn parallel() -> Self {
        Self {
            runtime: runtime(8),
            ..Self::new()
        }
    }

    pub fn grant(&mut self, kind: GrantKind, grant: &str) {
        self.grants.add(kind, grant).unwrap();
        self.access = access(&self.grants);
    }

    /// Sends requests over these, until the next grant.
    pub fn connect(&mut self, connections: &Connections) {
        let (grants, secrets) = (self.grants.clone(), Secrets::default());
        self.access = Access::new(grants, &secrets, Limits::default(), connections).unwrap();
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn put(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        fs::write(self.path(name), bytes).unwrap();
    }

    pub fn text(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub fn tree(&self) -> Tree {
        tree(self.folder.path())
    }

    pub fn step(&self, uses: &str, args: Value) -> Step<'_> {
        static KEYS: AtomicU64 = AtomicU64::new(0);
        let (name, step) = uses.split_once('/').unwrap();
        let call = Call {
            step: step.into(),
            args: args.to_string(),
            options: "{}".into(),
            context: "{}".into(),
            run_id: "run".into(),
            path: step.into(),
            attempt: 1,
            idempotency_key: format!("key-{}", KEYS.fetch_add(1, Relaxed)),
            meta: "{}".into(),
        };
        let result = Mutex::new(Value::Null);
        Step {
            world: self,
            plugin: plugin(name),
            call,
            notes: Arc::default(),
            result,
            undo_attempt: 1.into(),
        }
    }

    pub fn run(&self, uses: &str, args: Value) -> Result<Value, Failure> {
        self.step(uses, args).run()
    }

    /// Like [`run`](Self::run) with JSON text, whose numbers a `Value` would round.
    pub fn run_raw(&self, uses: &str, args: &str) -> Result<String, Failure> {
        let mut step = self.step(uses, Value::Null);
        step.call.args = args.into();
        let request = CallRequest {
            call: step.call,
            phase: CallPhase::Run,
            timeout: Duration::from_secs(300),
        };
        let reply = step.plugin.call(&self.access, None, request, step.notes);
        match self.runtime.block_on(reply).outcome {
            CallOutcome::Run(RunResult::Done(json)) => Ok(json),
            CallOutcome::Run(RunResult::Failed(failure)) => Err(failure),
            other => panic!("{uses} {args}: {other:?}"),
        }
    }

    /// All of a source's items, asked for `limit` at a time.
    pub fn pages(&self, uses: &str, mut args: Value, limit: usize) -> Result<Value, Failure> {
        let mut items = Vec::new();
        (args["cursor"], args["limit"]) = (Value::Null, json!(limit));
        loop {
            let mut page = self.run(uses, args.clone())?;
            assert!(page["items"].as_array().unwrap().len() <= limit);
            items.append(page["items"].as_array_mut().unwrap());
            args["cursor"] = page["next"].take();
            if args["cursor"].is_null() {
                return Ok(items.into());
            }
        }
    }

    /// Calls `run` or `undo` on all the steps at once, and then on those that ask for a retry.
    pub fn all<'a>(&self, steps: impl IntoIterator<Item = &'a Step<'a>>, verb: Verb) {
        let mut steps = Vec::from_iter(steps);
        while !steps.is_empty() {
            let calls = futures::future::try_join_all(steps.iter().map(|step| step.attempt(verb)));
            let mut results = self.runtime.block_on(calls).unwrap().into_iter();
            steps.retain(|_| results.next() == Some(None));
        }
    }
}

fn access(grants: &Grants) -> Access {
    let (secrets, connections) = (Secrets::default(), SANDBOX.connections());
    Access::new(grants.clone(), &secrets, Limits::default(), &connections).unwrap()
}

#[derive(Clone, Copy, Debug)]
pub enum Verb {
    Run,
    Compensate,
    Undo,
}

pub struct Step<'a> {
    world: &'a World,
    plugin: &'static Plugin,
    pub call: Call,
    pub notes: Arc<Notes>,
    result: Mutex<Value>,
    undo_attempt: AtomicU32,
}

impl Step<'_> {
    async fn call(&self, verb: Verb) -> Result<Value, Failure> {
        loop {
            if let Some(result) = self.attempt(verb).await? {
                return Ok(result);
            }
        }
    }

    /// `None` if an undo asks for another attempt.
    async fn attempt(&self, verb: Verb) -> Result<Option<Value>, Failure> {
        let mut call = self.call.clone();
        if let Verb::Undo = verb {
            call.attempt = self.undo_attempt.load(Relaxed);
        }
        let phase = match verb {
            Verb::Run => CallPhase::Run,
            Verb::Compensate => CallPhase::Compensate(Failure::new("timeout", "cut off")),
            Verb::Undo => CallPhase::Undo(self.result.lock().unwrap().to_string()),
        };
        let request = CallRequest {
            call,
            phase,
            timeout: Duration::from_secs(300),
        };
        let reply = self
            .plugin
            .call(&self.world.access, None, request, self.notes.clone());
        let outcome = reply.await.outcome;
        if let CallOutcome::Undo(UndoResult::Retry(_) | UndoResult::Failed(_)) = outcome {
            self.undo_attempt.fetch_add(1, Relaxed);
        }
        match outcome {
            CallOutcome::Run(RunResult::Done(json))
            | CallOutcome::Compensate(CompensateResult::Recovered(json)) => {
                let result: Value = serde_json::from_str(&json).unwrap();
                self.result.lock().unwrap().clone_from(&result);
                Ok(Some(result))
            }
            CallOutcome::Compensate(CompensateResult::Done)
            | CallOutcome::Undo(UndoResult::Done) => Ok(Some(Value::Null)),
            CallOutcome::Undo(UndoResult::Retry(_)) => {
                let made = self.undo_attempt.load(Relaxed) - 1;
                assert!(!made.is_multiple_of(5), "an undo gets five attempts");
                Ok(None)
            }
            CallOutcome::Run(RunResult::Failed(failure))
            | CallOutcome::Compensate(CompensateResult::Failed(failure))
            | CallOutcome::Undo(UndoResult::Failed(failure)) => Err(failure),
            other => panic!("{} {}: {other:?}", self.call.step, self.call.args),
        }
    }

    pub fn run(&self) -> Result<Value, Failure> {
        self.world.runtime.block_on(self.call(Verb::Run))
    }

    pub fn undo(&self) -> Result<(), Failure> {
        self.world.runtime.block_on(self.call(Verb::Undo)).map(drop)
    }

    /// Makes one attempt at the undo, and says whether it needs no other.
    pub fn try_undo(&self) -> Result<bool, Failure> {
        let result = self.world.runtime.block_on(self.attempt(Verb::Undo));
        result.map(|it| it.is_some())
    }

    pub fn compensate(&self) -> Result<(), Failure> {
        self.recover().map(|result| assert_eq!(result, Value::Null))
    }

    /// Compensates, and gives the result with which the step has recovered, or else null.
    pub fn recover(&self) -> Result<Value, Failure> {
        self.world.runtime.block_on(self.call(Verb::Compensate))
    }

    /// Drops the call at its nth wait, which is for a file operation or a note. Says whether it
    /// was cut off: if not, it finished first, and its outcome is lost.
    pub fn crash(&self, verb: Verb, waits: usize) -> bool {
        self.crash_when(verb, {
            let mut count = 0..waits;
            move || count.next().is_none()
        })
    }

    /// Drops the call at the first wait after which `is_time` holds.
    pub fn crash_when(&self, verb: Verb, mut is_time: impl FnMut() -> bool) -> bool {
        self.world.runtime.block_on(async {
            let mut call = Box::pin(self.attempt(verb));
            loop {
                // There is one thread for files. Holding it makes the call wait for every
                // operation, however quick, and a task after that waits for the operation too.
                let (release, held) = mpsc::channel::<()>();
                spawn_blocking(move || held.recv());
                let poll = poll_fn(|context| Poll::Ready(call.as_mut().poll(context))).await;
                drop(release);
                spawn_blocking(|| {}).await.unwrap();
                if poll.is_ready() || is_time() {
                    return poll.is_pending();
                }
            }
        })
    }
}

#[derive(Default)]
pub struct Notes {
    saved: Mutex<HashMap<String, Vec<u8>>>,
    pub refuses: AtomicBool,
}

#[async_trait::async_trait]
impl Host for Notes {
    fn log(&self, log: &CallLog) {
        eprintln!("{}", log.message);
    }

    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), Failure> {
        if self.refuses.load(Relaxed) {
            return Err(Failure::new("denied", "a note may not hold a secret"));
        }
        tokio::task::yield_now().await;
        self.saved.lock().unwrap().insert(key, value);
        tokio::task::yield_now().await;
        Ok(())
    }

    async fn load(&self, key: String) -> Option<Vec<u8>> {
        self.saved.lock().unwrap().get(&key).cloned()
    }

    async fn run_body(&self, _: String) -> Result<String, Failure> {
        unreachable!("no standard step wraps others")
    }
}

/// Everything below a folder, hidden entries too: a file's bytes, `/` or `-> target`.
pub type Tree = BTreeMap<String, String>;

pub fn tree(root: &Path) -> Tree {
    let mut found = Tree::new();
    for entry in fs::read_dir(root).unwrap().map(Result::unwrap) {
        let (name, kind) = (
            entry.file_name().into_string().unwrap(),
            entry.file_type().unwrap(),
        );
        let what = if kind.is_dir() {
            let below = tree(&entry.path()).into_iter();
            found.extend(below.map(|(path, what)| (format!("{name}/{path}"), what)));
            "/".into()
        } else if kind.is_symlink() {
            format!("-> {}", fs::read_link(entry.path()).unwrap().display())
        } else {
            fs::read(entry.path()).unwrap().escape_ascii().to_string()
        };
        found.insert(name, what);
    }
    found
}

#[track_caller]
pub fn assert_fails<T: std::fmt::Debug>(result: Result<T, Failure>, code: &str, words: &str) {
    let failure = result.expect_err(words);
    assert!(
        failure.code == code && failure.message.contains(words),
        "wanted {words:?}: {failure:?}"
    );
}
