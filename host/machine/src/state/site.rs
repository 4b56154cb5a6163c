//! Where a call is made from, and the events that tell of it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};

use super::{State, World};
use crate::{EventKind, LogLine, Notice, Phase, StepError, StepEvent};
use backstitch_core::plan::{Level, Target};
use backstitch_core::{Failure, Json, Name};

/// An idempotency key: 32 hexadecimal digits. Keys form a tree that grows from the run's seed.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Key(pub Name);

impl Key {
    /// The key of something inside this one. `kind` keeps a step from colliding with, say, a page.
    pub fn child(&self, kind: &str, number: u64) -> Self {
        let mut digits = [0; 32];
        hex::encode_to_slice(&self.digest(kind, number)[..16], &mut digits).expect("they fit");
        Self(str::from_utf8(&digits).expect("digits are text").into())
    }

    /// Randomness for the wait after an attempt.
    pub fn noise(&self, attempt: u32) -> u16 {
        let digest = self.digest("/jitter", attempt.into());
        u16::from_le_bytes([digest[0], digest[1]])
    }

    fn digest(&self, kind: &str, number: u64) -> [u8; 32] {
        Sha256::new()
            .chain_update(self.0.as_bytes())
            .chain_update(number.to_le_bytes())
            .chain_update(kind)
            .finalize()
            .into()
    }
}

/// All that a call needs to know of its step's place in the run. It outlives that place, in the undo log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Site {
    pub path: Name,
    pub key: Key,
    /// `async: false`, here or on a step around this one.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub exclusive: bool,
    /// The `event` hooks that see this step.
    #[serde(default, skip_serializing_if = "<[_]>::is_empty")]
    pub watchers: Arc<[Target]>,
    /// The context, if a composed workflow has one of its own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub context: Option<Json>,
}

impl Site {
    pub fn error(&self, phase: Phase, failure: Failure) -> StepError {
        StepError {
            step: self.path.clone(),
            phase,
            failure,
            cured: false,
        }
    }

    /// The path of `name` inside this step.
    pub fn path_to(&self, name: &str) -> Name {
        if self.path.is_empty() {
            name.into()
        } else {
            [&self.path, "/", name].concat().into()
        }
    }
}

/// What an event carries.
#[derive(Clone, Copy)]
pub enum Detail<'a> {
    Nothing,
    Args(&'a Json),
    Result(&'a Json),
    Error(&'a Failure),
}

impl State {
    pub fn emit(&mut self, site: &Site, kind: EventKind, attempt: u32, detail: Detail<'_>) {
        self.events_emitted += 1;
        let mut event = StepEvent {
            seq: self.events_emitted,
            event: kind,
            step: site.path.clone(),
            attempt,
            time: self.now,
            args: None,
            result: None,
            error: None,
        };
        match detail {
            Detail::Nothing => {}
            Detail::Args(args) => event.args = Some(self.redactor.value(args)),
            Detail::Result(result) => event.result = Some(self.redactor.value(result)),
            Detail::Error(failure) => event.error = Some(self.redactor.failure(failure)),
        }
        if !site.watchers.is_empty() {
            self.call_for_event_hooks(site, &event);
        }
        self.output.notices.push(Notice::Step(event));
    }
}

impl World {
    pub fn emit(&self, site: &Site, kind: EventKind, attempt: u32, detail: Detail<'_>) {
        self.with(|state| state.emit(site, kind, attempt, detail));
    }

    /// Tells of an attempt that failed before it could begin.
    pub fn emit_false_start(&self, site: &Site, phase: Phase, attempt: u32, failure: &Failure) {
        self.emit(site, phase.start(), attempt, Detail::Nothing);
        self.emit(site, phase.error(), attempt, Detail::Error(failure));
    }

    pub fn log(&self, path: &Name, level: Level, message: &str) {
        self.with(|state| {
            let line = LogLine {
                level,
                message: state.redactor.text(message).into(),
            };
            state.output.notices.push(Notice::Log(path.clone(), line));
        });
    }
}
