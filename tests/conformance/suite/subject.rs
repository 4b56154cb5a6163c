//! The plugin under test, and an engine just large enough to call it.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{Arc, LazyLock, Mutex};
use std::time::Duration;

use backstitch_sandbox::{
    Access, Call, CallLog, CallOutcome, CallPhase, CallReply, CallRequest, Connections, Failure,
    GrantKind, Grants, Host, Limits, Plugin, RunResult, Sandbox, SandboxConfig, Secrets, Warm,
};
use serde_json::{Value, json};
use tokio::runtime::Runtime;

pub const SECRET: &str = "s3cr€t-value";

static RUNTIME: LazyLock<Runtime> = LazyLock::new(|| Runtime::new().unwrap());

static SANDBOX: LazyLock<Sandbox> = LazyLock::new(|| {
    let mut config = SandboxConfig::default();
    config.cache_dir = Some(Path::new(env!("CARGO_TARGET_TMPDIR")).join("conformance"));
    config.instances = 8;
    Sandbox::new(config).unwrap()
});

/// Holds each plugin from one case to the next, so that it is loaded once.
static LOADED: tokio::sync::Mutex<BTreeMap<&str, Plugin>> =
    tokio::sync::Mutex::const_new(BTreeMap::new());

pub fn check(language: &'static str, case: impl AsyncFnOnce(TestPlugin)) {
    RUNTIME.block_on(async {
        let subject = TestPlugin {
            plugin: load(language).await,
            access: access(None, &SANDBOX.connections()),
            warm: None,
            engine: Arc::default(),
        };
        case(subject).await;
    });
}

async fn load(language: &'static str) -> Plugin {
    let mut loaded = LOADED.lock().await;
    if !loaded.contains_key(language) {
        let path = format!("{}/{language}/plugin.wasm", env!("CARGO_MANIFEST_DIR"));
        let bytes = std::fs::read(path).expect("`cargo xtask test conformance` builds the plugin");
        loaded.insert(language, SANDBOX.load(bytes, || ()).await.unwrap());
    }
    loaded[language].clone()
}

fn access(origin: Option<&str>, connections: &Connections) -> Access {
    let mut grants = Grants::default();
    grants.add(GrantKind::Secrets, "TOKEN").unwrap();
    if let Some(origin) = origin {
        grants.add(GrantKind::Http, origin).unwrap();
    }
    let secrets = Secrets::new([
        ("TOKEN".into(), SECRET.into()),
        ("OTHER".into(), "not-yours".into()),
    ]);
    Access::new(grants, &secrets, Limits::default(), connections).unwrap()
}

pub struct TestPlugin {
    pub plugin: Plugin,
    access: Access,
    warm: Option<Warm>,
    engine: Arc<FakeHost>,
}

impl TestPlugin {
    pub fn allow_http(&mut self, origin: &str) {
        self.allow_http_over(origin, &SANDBOX.connections());
    }

    pub fn allow_http_over(&mut self, origin: &str, connections: &Connections) {
        self.access = access(Some(origin), connections);
    }

    pub fn reuse_instances(&mut self) {
        self.warm = Some(Warm::new(&SANDBOX));
    }

    pub async fn send(&self, call: Call, phase: CallPhase) -> CallReply {
        let request = CallRequest {
            call,
            phase,
            timeout: Duration::from_secs(300),
        };
        let engine = self.engine.clone();
        self.plugin
            .call(&self.access, self.warm.as_ref(), request, engine)
            .await
    }

    pub async fn call(&self, step: &str, args: Value, phase: CallPhase) -> CallOutcome {
        self.send(call(step, &args), phase).await.outcome
    }

    /// The result of a `run` that must succeed.
    pub async fn result(&self, step: &str, args: Value) -> Value {
        result(self.call(step, args, CallPhase::Run).await)
    }

    /// The failure of a `run` that must fail.
    pub async fn failure(&self, step: &str, args: Value) -> Failure {
        match self.call(step, args, CallPhase::Run).await {
            CallOutcome::Run(RunResult::Failed(failure)) => failure,
            other => panic!("expected a failure, got {other:?}"),
        }
    }
}

pub fn call(step: &str, args: &Value) -> Call {
    Call {
        step: step.into(),
        args: args.to_string(),
        options: json!({"fast": true}).to_string(),
        context: json!({"user": "Zoë"}).to_string(),
        meta: json!({"later": 1}).to_string(),
        run_id: "run-1".into(),
        path: "ship[3]/label".into(),
        attempt: 7,
        idempotency_key: "key-1".into(),
    }
}

pub fn result(outcome: CallOutcome) -> Value {
    match outcome {
        CallOutcome::Run(RunResult::Done(text)) => parse(&text),
        other => panic!("expected a result, got {other:?}"),
    }
}

pub fn parse(text: &str) -> Value {
    serde_json::from_str(text).unwrap()
}

/// Its notes refuse the key `full`. Its body fails for `null`, and wraps anything else in a list.
#[derive(Default)]
struct FakeHost {
    notes: Mutex<BTreeMap<String, Vec<u8>>>,
}

#[async_trait::async_trait]
impl Host for FakeHost {
    fn log(&self, _: &CallLog) {}

    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), Failure> {
        if key == "full" {
            return Err(Failure::new("size_limit", "no room"));
        }
        self.notes.lock().unwrap().insert(key, value);
        Ok(())
    }

    async fn load(&self, key: String) -> Option<Vec<u8>> {
        self.notes.lock().unwrap().get(&key).cloned()
    }

    async fn run_body(&self, args: String) -> Result<String, Failure> {
        if args == "null" {
            let details = Some(json!({"id": u64::MAX}).to_string());
            return Err(Failure {
                details,
                ..Failure::new("inner", "the body failed")
            });
        }
        Ok(format!("[{args}]"))
    }
}
