//! Runs steps natively, against a fake host.

use std::sync::atomic::{AtomicU64, Ordering};

use serde_json::Value;

use crate::host::Level;
use crate::http::{self, Response};
use crate::{Call, Compensated, Failure, Outcome, Plugin, Result};

/// One step of one run. Its idempotency key and notes last from call to call, as in the engine.
pub struct Harness {
    plugin: Plugin,
    call: Call,
    /// What `run` last gave, as text, since a `Value` rounds long numbers.
    result: String,
    host: fake::Host,
}

/// A request that a step sent to the fake host.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Sent {
    /// Such as `POST`.
    pub method: String,
    /// With its query.
    pub url: String,
    /// Names are in lower case.
    pub headers: Vec<(String, String)>,
    /// The whole body.
    pub body: Vec<u8>,
}

impl Sent {
    /// The first header of this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        http::find(&self.headers, name)
    }
}

impl Harness {
    /// Prepares to call `step` with `args`. Nothing is granted yet.
    pub fn new(plugin: Plugin, step: &str, args: Value) -> Self {
        static KEYS: AtomicU64 = AtomicU64::new(1);
        let call = Call {
            step: step.into(),
            run_id: "test".into(),
            path: step.into(),
            attempt: 1,
            idempotency_key: format!("key-{}", KEYS.fetch_add(1, Ordering::Relaxed)),
            args: args.to_string(),
            options: "{}".into(),
            context: "{}".into(),
            meta: "{}".into(),
        };
        Self {
            plugin,
            call,
            result: String::new(),
            host: fake::Host::default(),
        }
    }

    /// Sets the step's `options:` block.
    #[must_use]
    pub fn options(mut self, options: Value) -> Self {
        self.call.options = options.to_string();
        self
    }

    /// Sets the run's context.
    #[must_use]
    pub fn context(mut self, context: Value) -> Self {
        self.call.context = context.to_string();
        self
    }

    /// Sets the engine's further facts, such as `traceparent`.
    #[must_use]
    pub fn meta(mut self, meta: Value) -> Self {
        self.call.meta = meta.to_string();
        self
    }

    /// Grants a secret. As in the engine, a note that holds it cannot be saved.
    #[must_use]
    pub fn secret(mut self, name: &str, value: &str) -> Self {
        self.host.secrets.insert(name.into(), value.into());
        self
    }

    /// Answers the step's HTTP requests, which are otherwise denied.
    #[must_use]
    pub fn http(mut self, server: impl FnMut(&Sent) -> Result<Response> + 'static) -> Self {
        self.host.server = Some(Box::new(server));
        self
    }

    /// Makes this an `around` step with the given body.
    #[must_use]
    pub fn body(mut self, body: impl FnMut(Value) -> Result<Value> + 'static) -> Self {
        self.host.body = Some(Box::new(body));
        self
    }

    /// The call that the step will get, to read its key or to change its attempt or path.
    pub fn call(&mut self) -> &mut Call {
        &mut self.call
    }

    /// Calls `run`.
    pub fn run(&mut self) -> Result<Outcome<Value>> {
        let outcome = self.host.serve(|| self.plugin.run(&self.call))?;
        self.result = outcome.clone().into_result();
        outcome.try_map(decode)
    }

    /// Calls `undo` with the step's result.
    pub fn undo(&mut self, result: &Value) -> Result<()> {
        let json = match decode(self.result.clone()) {
            Ok(given) if given == *result => self.result.clone(),
            _ => result.to_string(),
        };
        self.host.serve(|| self.plugin.undo(&self.call, &json))
    }

    /// Calls `compensate`.
    pub fn compensate(&mut self, reason: Failure) -> Result<Compensated<Value>> {
        self.host
            .serve(|| self.plugin.compensate(&self.call, reason))?
            .try_map(decode)
    }

    /// What the step has logged.
    pub fn logs(&self) -> &[(Level, String)] {
        &self.host.logs
    }

    /// The notes that the step has saved, by key.
    pub fn notes(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.host
            .notes
            .iter()
            .map(|(key, value)| (&**key, &**value))
    }

    /// The requests that the step has sent.
    pub fn requests(&self) -> &[Sent] {
        &self.host.requests
    }
}

fn decode(json: String) -> Result<Value> {
    Ok(serde_json::from_str(&json)?)
}

/// The native stand-in for the component's imports.
pub(crate) mod fake {
    use std::cell::RefCell;
    use std::collections::BTreeMap;
    use std::mem;

    use super::{Failure, Level, Response, Result, Sent, Value, decode};
    use crate::http::{Request, Summary};

    /// The engine's limit for one note.
    const MAX_NOTE: usize = 16 << 20;

    type Server = Box<dyn FnMut(&Sent) -> Result<Response>>;

    #[derive(Default)]
    pub struct Host {
        pub secrets: BTreeMap<String, String>,
        pub notes: BTreeMap<String, Vec<u8>>,
        pub logs: Vec<(Level, String)>,
        pub requests: Vec<Sent>,
        pub server: Option<Server>,
        pub body: Option<Box<dyn FnMut(Value) -> Result<Value>>>,
    }

    thread_local! {
        static HOST: RefCell<Host> = RefCell::default();
    }

    impl Host {
        /// Serves this thread during `call`. Notes outlive a panic, as they outlive a trap.
        pub fn serve<T>(&mut self, call: impl FnOnce() -> T) -> T {
            struct Installed<'a>(&'a mut Host);
            impl Drop for Installed<'_> {
                fn drop(&mut self) {
                    HOST.with_borrow_mut(|host| mem::swap(host, self.0));
                }
            }
            HOST.with_borrow_mut(|host| mem::swap(host, self));
            let _installed = Installed(self);
            call()
        }
    }

    pub fn log(level: Level, message: &str) {
        HOST.with_borrow_mut(|host| host.logs.push((level, message.into())));
    }

    pub fn secret(name: &str) -> Option<String> {
        HOST.with_borrow(|host| host.secrets.get(name).cloned())
    }

    pub fn save(key: &str, value: &[u8]) -> Result<()> {
        HOST.with_borrow_mut(|host| {
            if value.len() > MAX_NOTE {
                return Err(Failure::new("size_limit", "a note may hold at most 16MiB"));
            }
            let holds = |secret: &String| {
                !secret.is_empty()
                    && value
                        .windows(secret.len())
                        .any(|it| it == secret.as_bytes())
            };
            if host.secrets.values().any(holds) {
                return Err(Failure::new("denied", "a note may not hold a secret"));
            }
            host.notes.insert(key.into(), value.into());
            Ok(())
        })
    }

    pub fn load(key: &str) -> Option<Vec<u8>> {
        HOST.with_borrow(|host| host.notes.get(key).cloned())
    }

    // The two callbacks are taken out while they run, so that they may use a harness themselves.

    pub fn run_body(args: &str) -> Result<String> {
        let args = decode(args.into())?;
        let mut body = HOST
            .with_borrow_mut(|host| host.body.take())
            .ok_or_else(|| {
                Failure::new(
                    "no_body",
                    "only an `around` step has a body; see `Harness::body`",
                )
            })?;
        let result = body(args);
        HOST.with_borrow_mut(|host| host.body = Some(body));
        Ok(result?.to_string())
    }

    pub fn exchange(mut request: Request, summary: &Summary) -> Result<Response> {
        let mut body = Vec::new();
        request.body.read_to_end(&mut body)?;
        let sent = Sent {
            method: request.method,
            url: request.url,
            headers: request.headers,
            body,
        };
        let mut server = HOST
            .with_borrow_mut(|host| host.server.take())
            .ok_or_else(|| summary.failure("denied", "there is no server; see `Harness::http`"))?;
        let response = server(&sent);
        HOST.with_borrow_mut(|host| {
            host.server = Some(server);
            host.requests.push(sent);
        });
        response
    }
}
