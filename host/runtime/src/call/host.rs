//! The runtime's side of one call: its logs, its notes and a wrapper's body.

use std::borrow::Cow;
use std::future::pending;
use std::sync::{Arc, Mutex, Weak};

use async_trait::async_trait;
use backstitch_core::{Failure, Json, Name, code};
use backstitch_machine::{BodyRun, Function, Invocation, LogLine, Outcome, Redactor, Tracer};
use backstitch_mask::Masker;
use backstitch_sandbox::{self as sandbox, Host};
use backstitch_store::{MAX_NOTE_BYTES, MAX_NOTES, NoteKey};
use serde_json::Value;
use tokio::sync::Notify;

use super::RunContext;
use super::marks::Marks;
use super::wire::{from_wire, read_value, to_wire};
use crate::native::NativeHost;
use crate::store::retry_transient;
use crate::{Error, Level, Update, locked};

pub struct CallHost {
    /// Weak, since the context holds wrappers that are waiting.
    context: Weak<RunContext>,
    path: Name,
    key: Name,
    redactor: Redactor,
    /// Set if the call is given a short sensitive value.
    tracer: Option<Tracer>,
    /// Set if the run has secrets.
    marks: Option<Marks>,
    masker: Masker,
    state: Mutex<CallState>,
    has_paused: Notify,
    has_bodies: Notify,
}

#[derive(Default)]
struct CallState {
    logs: Vec<LogLine>,
    /// The recorded runs of the body; `None` unless this is a wrapper.
    bodies: Option<Arc<Vec<BodyRun>>>,
    /// How many of their outcomes the wrapper has been given.
    replayed: usize,
    pause: Option<Result<Outcome, Error>>,
}

impl CallState {
    fn is_replaying(&self) -> bool {
        (self.bodies.as_ref()).is_some_and(|bodies| self.replayed < bodies.len())
    }
}

impl CallHost {
    pub(super) fn new(
        context: &Arc<RunContext>,
        invocation: &Invocation,
        redactor: Redactor,
        marks: Option<Marks>,
    ) -> Self {
        let bodies = match &invocation.function {
            Function::Wrap(bodies) => Some(bodies.clone()),
            _ => None,
        };
        Self {
            context: Arc::downgrade(context),
            path: invocation.path.clone(),
            key: invocation.key.clone(),
            redactor,
            tracer: Tracer::of_call(invocation),
            masker: marks
                .as_ref()
                .map(|it| it.masker.clone())
                .unwrap_or_default(),
            marks,
            state: Mutex::new(CallState {
                bodies,
                ..CallState::default()
            }),
            has_paused: Notify::new(),
            has_bodies: Notify::new(),
        }
    }

    /// Waits until the call cannot go on for now, or at all, and gives what to tell the run.
    pub async fn paused(&self) -> Result<Outcome, Error> {
        loop {
            self.has_paused.notified().await;
            if let Some(pause) = locked(&self.state).pause.take() {
                return pause;
            }
        }
    }

    fn pause(&self, with: Result<Outcome, Error>) {
        locked(&self.state).pause = Some(with);
        self.has_paused.notify_one();
    }

    /// Lets a paused wrapper go on, if the last of `bodies` is the one that it waits for.
    pub fn resume(&self, bodies: &Arc<Vec<BodyRun>>) -> bool {
        let mut state = locked(&self.state);
        state.bodies = Some(bodies.clone());
        self.has_bodies.notify_one();
        bodies.len() == state.replayed + 1
    }

    /// Whether this is a wrapper that was called again, and has recorded runs of its body still to replay.
    pub fn is_replaying(&self) -> bool {
        locked(&self.state).is_replaying()
    }

    pub fn masker(&self) -> &Masker {
        &self.masker
    }

    pub(super) fn marks(&self) -> Option<&Marks> {
        self.marks.as_ref()
    }

    pub fn take_logs(&self) -> Vec<LogLine> {
        std::mem::take(&mut locked(&self.state).logs)
    }

    pub fn add_log(&self, level: Level, message: &str) {
        let mut state = locked(&self.state);
        // A wrapper that is replaying its body's outcomes has written these lines before.
        if state.is_replaying() {
            return;
        }
        let message = self.redactor.text(message);
        let message = (self.tracer.as_ref()).map_or(Cow::from(&*message), |it| it.text(&message));
        state.logs.push(LogLine {
            level,
            message: (*message).into(),
        });
        drop(state);
        if let Some(context) = self.context.upgrade() {
            context.env.observers.notify(Update::Log {
                run: context.id(),
                step: &self.path,
                level,
                message: &message,
            });
        }
    }

    pub async fn body_outcome(&self, args: String) -> Result<Json, Failure> {
        let args = read_value("what `run-body` was given", &args)?;
        let unmarked = |value: &Json| {
            self.marks()
                .map_or(Ok(value.clone()), |it| it.restore(value))
        };
        let is_same = |recorded: &Json| {
            // A journal from before marks existed has its secrets masked instead.
            let masked = || Json::parse(&self.masker.mask_json(&args.to_json()));
            unmarked(recorded).is_ok_and(|it| it.equals(&args))
                || masked().is_ok_and(|it| it.equals(recorded))
        };
        loop {
            let recorded = {
                let mut state = locked(&self.state);
                let bodies = state.bodies.as_ref().ok_or_else(|| {
                    Failure::new(
                        code::INVALID_ARGUMENTS,
                        "only the wrapper of an `around` step has a body to run",
                    )
                })?;
                let recorded = bodies.get(state.replayed).cloned();
                state.replayed += usize::from(recorded.is_some());
                recorded
            };
            match recorded {
                Some(body) if is_same(&body.args) => return unmarked(&body.outcome?),
                Some(_) => {
                    let message = "the wrapper was called again and gave `run-body` other arguments than before; derive them from its own, or `save` them";
                    self.pause(Ok(Outcome::Unknown(Failure::new(
                        code::INVALID_RESULT,
                        message,
                    ))));
                    return pending().await;
                }
                None => {
                    self.pause(Ok(Outcome::RunBody(args.clone())));
                    self.has_bodies.notified().await;
                }
            }
        }
    }

    /// A store that fails is not the step's failure, and must not look like a missing note.
    async fn unless_unavailable<T>(
        &self,
        request: impl AsyncFnOnce(&RunContext) -> Result<T, Error>,
    ) -> T {
        let Some(context) = self.context.upgrade() else {
            return pending().await;
        };
        match request(&context).await {
            Ok(value) => return value,
            Err(error) => self.pause(Err(error)),
        }
        drop(context);
        pending().await
    }
}

#[async_trait]
impl Host for CallHost {
    fn masker(&self) -> Option<&Masker> {
        Some(&self.masker)
    }

    fn log(&self, log: &sandbox::CallLog) {
        let level = match log.level {
            sandbox::Level::Trace => Level::Trace,
            sandbox::Level::Debug => Level::Debug,
            sandbox::Level::Info => Level::Info,
            sandbox::Level::Warn => Level::Warn,
            sandbox::Level::Error => Level::Error,
        };
        self.add_log(level, &log.message);
    }

    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), sandbox::Failure> {
        let holds_secret = |text: &str| self.masker.find(text).iter().any(|found| !found.is_part);
        if !self.masker.is_empty()
            && (holds_secret(&key) || holds_secret(&String::from_utf8_lossy(&value)))
        {
            return Err(sandbox::Failure::new(
                code::INVALID_ARGUMENTS,
                "the note holds the value of a secret, which is never stored",
            ));
        }
        let note = NoteKey {
            step: &self.key,
            name: &key,
        };
        if self
            .unless_unavailable(async |context| {
                retry_transient(|| {
                    context
                        .env
                        .store
                        .save_note(context.claim(), note, value.clone())
                })
                .await
            })
            .await
        {
            return Ok(());
        }
        Err(sandbox::Failure::new(
            code::SIZE_LIMIT,
            format!(
                "a step may keep {MAX_NOTES} notes, of {}GiB in all",
                MAX_NOTE_BYTES >> 30
            ),
        ))
    }

    async fn load(&self, key: String) -> Option<Vec<u8>> {
        let note = NoteKey {
            step: &self.key,
            name: &key,
        };
        self.unless_unavailable(async |context| {
            retry_transient(|| context.env.store.note(context.claim().run, note)).await
        })
        .await
    }

    async fn run_body(&self, args: String) -> Result<String, sandbox::Failure> {
        self.body_outcome(args)
            .await
            .map(|result| result.to_json())
            .map_err(|failure| to_wire(&failure))
    }
}

#[async_trait]
impl NativeHost for CallHost {
    fn masker(&self) -> &Masker {
        &self.masker
    }

    fn log(&self, level: Level, message: &str) {
        self.add_log(level, message);
    }

    async fn save(&self, key: String, value: Vec<u8>) -> Result<(), crate::Failure> {
        let saved = Host::save(self, key, value).await;
        saved.map_err(|failure| crate::Failure::of(&from_wire(failure)))
    }

    async fn load(&self, key: String) -> Option<Vec<u8>> {
        Host::load(self, key).await
    }

    async fn run_body(&self, args: Value) -> Result<Value, crate::Failure> {
        match self.body_outcome(args.to_string()).await {
            Ok(result) => Ok(Value::from(&result)),
            Err(failure) => Err(crate::Failure::of(&failure)),
        }
    }
}
