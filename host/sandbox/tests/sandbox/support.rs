//! A sandbox with the `rogue` plugin in it, and a `Host` that records what it is given.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use backstitch_sandbox::{
    Access, Call, CallLog, CallOutcome, CallPhase, CallReply, CallRequest, Failure, GrantKind,
    Grants, Host, Limits, Plugin, RunResult, Sandbox, SandboxConfig, Secrets, Warm,
};
use serde_json::Value;
use tokio::sync::Notify;

/// A timeout that is never meant to be reached, even on a loaded machine.
pub const LONG_TIMEOUT: Duration = Duration::from_secs(120);
pub const SHORT_TIMEOUT: Duration = Duration::from_millis(100);
pub const TOKEN: &str = "tok-3f9a/77";

/// Shares compiled code between tests.
pub fn config() -> SandboxConfig {
    let mut config = SandboxConfig::default();
    config.cache_dir = Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("sandbox-cache"));
    config.instances = 4;
    config
}

#[derive(Clone)]
pub struct Rig {
    pub sandbox: Sandbox,
    pub plugin: Plugin,
    pub access: Access,
    pub warm: Option<Warm>,
    pub engine: Arc<RecordingHost>,
}

impl Rig {
    pub async fn new() -> Self {
        Self::with(config()).await
    }

    pub async fn with(config: SandboxConfig) -> Self {
        let path = concat!(
            env!("CARGO_MANIFEST_DIR"),
            "/../../target/plugins/rogue.wasm"
        );
        let bytes = std::fs::read(path).expect("run `cargo xtask plugins rogue` first");
        let sandbox = Sandbox::new(config).unwrap();
        let plugin = sandbox.load(bytes, || ()).await.unwrap();
        let access = access(&sandbox, Grants::default(), Limits::default());
        Self {
            sandbox,
            plugin,
            access,
            warm: None,
            engine: Arc::default(),
        }
    }

    pub fn granted(&self, grants: Grants) -> Self {
        Self {
            access: access(&self.sandbox, grants, *self.access.limits()),
            ..self.clone()
        }
    }

    pub fn limited(&self, change: impl FnOnce(&mut Limits)) -> Self {
        let mut limits = *self.access.limits();
        change(&mut limits);
        Self {
            access: access(&self.sandbox, self.access.grants().clone(), limits),
            ..self.clone()
        }
    }

    pub fn warm(&self) -> Self {
        Self {
            warm: Some(Warm::new(&self.sandbox)),
            ..self.clone()
        }
    }

    pub async fn send(&self, request: CallRequest) -> CallReply {
        self.plugin
            .call(
                &self.access,
                self.warm.as_ref(),
                request,
                self.engine.clone(),
            )
            .await
    }

    pub async fn run(&self, step: &str, args: Value) -> CallOutcome {
        self.send(request(step, args)).await.outcome
    }

    /// The result of a step that must succeed.
    pub async fn value(&self, step: &str, args: Value) -> Value {
        match self.run(step, args).await {
            CallOutcome::Run(RunResult::Done(json)) => serde_json::from_str(&json).unwrap(),
            other => panic!("{step} should have succeeded: {other:?}"),
        }
    }

    /// The message of a step that must return a failure.
    pub async fn failure(&self, step: &str, args: Value) -> String {
        match self.run(step, args).await {
            CallOutcome::Run(RunResult::Failed(failure)) => failure.message,
            other => panic!("{step} should have failed: {other:?}"),
        }
    }

    /// The message of a call that the sandbox must stop with `code`. The next call must still work.
    pub async fn fault(&self, request: CallRequest, code: &str) -> String {
        let CallOutcome::Fault(failure) = self.send(request).await.outcome else {
            panic!("the call should have been stopped with {code}");
        };
        assert_eq!(failure.code, code, "{}", failure.message);
        assert_eq!(self.value("echo", 1.into()).await, 1);
        failure.message
    }
}

pub fn access(sandbox: &Sandbox, grants: Grants, limits: Limits) -> Access {
    let secrets = Secrets::new([("TOKEN".to_owned(), TOKEN.to_owned())]);
    Access::new(grants, &secrets, limits, &sandbox.connections()).unwrap()
}

/// Grants, from flags as an operator would write them.
pub fn flags(line: &str) -> Grants {
    let mut grants = Grants::default();
    for pair in line.split_whitespace().collect::<Vec<_>>().chunks(2) {
        let kind = GrantKind::ALL.iter().find(|kind| kind.flag() == pair[0]);
        grants.add(*kind.unwrap(), pair[1]).unwrap();
    }
    grants
}

/// The flag with which a denial ends.
pub fn suggestion(message: &str) -> &str {
    &message[message
        .rfind(" --")
        .unwrap_or_else(|| panic!("no flag in: {message}"))
        + 1..]
}

pub fn request(step: &str, args: Value) -> CallRequest {
    let call = Call {
        step: step.into(),
        args: args.to_string(),
        options: "{}".into(),
        context: "{}".into(),
        run_id: "run".into(),
        path: step.into(),
        attempt: 1,
        idempotency_key: "key".into(),
        meta: "{}".into(),
    };
    CallRequest {
        call,
        phase: CallPhase::Run,
        timeout: LONG_TIMEOUT,
    }
}

pub fn with_short_timeout(step: &str, args: Value) -> CallRequest {
    CallRequest {
        timeout: SHORT_TIMEOUT,
        ..request(step, args)
    }
}

#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected `{part}` in: {text}");
}

#[derive(Default)]
pub struct RecordingHost {
    pub logs: Mutex<Vec<CallLog>>,
    pub logged: Notify,
    pub notes: Mutex<HashMap<String, Vec<u8>>>,
}

#[async_trait::async_trait]
impl Host for RecordingHost {
    fn log(&self, log: &CallLog) {
        self.logs.lock().unwrap().push(log.clone());
        self.logged.notify_one();
    }

    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), Failure> {
        if key == "stall" {
            std::future::pending::<()>().await;
        }
        self.notes.lock().unwrap().insert(key, value);
        Ok(())
    }

    async fn load(&self, key: String) -> Option<Vec<u8>> {
        self.notes.lock().unwrap().get(&key).cloned()
    }

    /// Gives back its arguments, after their `ms`.
    async fn run_body(&self, args: String) -> Result<String, Failure> {
        let ms = serde_json::from_str::<Value>(&args).unwrap()["ms"].as_u64();
        tokio::time::sleep(Duration::from_millis(ms.unwrap_or(0))).await;
        Ok(args)
    }
}
