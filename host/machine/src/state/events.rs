//! Emits step events and log lines, with sensitive values hidden.

use backstitch_core::plan::Level;
use backstitch_core::{Failure, Json, Name};

use super::{SharedState, State};
use crate::protocol::{CallSite, EventKind, LogLine, Notice, Phase, StepEvent};

/// What an event carries.
#[derive(Clone, Copy)]
pub enum EventDetail<'a> {
    Nothing,
    Args(&'a Json),
    Result(&'a Json),
    Error(&'a Failure),
}

impl State {
    pub fn emit(
        &mut self,
        site: &CallSite,
        kind: EventKind,
        attempt: u32,
        detail: EventDetail<'_>,
    ) {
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
            EventDetail::Nothing => {}
            EventDetail::Args(args) => event.args = Some(self.redactor.value(args)),
            EventDetail::Result(result) => event.result = Some(self.redactor.value(result)),
            EventDetail::Error(failure) => event.error = Some(self.redactor.failure(failure)),
        }
        if !site.watchers.is_empty() {
            self.queue_event_hooks(site, &event);
        }
        self.output.notices.push(Notice::Step(event));
    }
}

impl SharedState {
    pub fn emit(&self, site: &CallSite, kind: EventKind, attempt: u32, detail: EventDetail<'_>) {
        self.with(|state| state.emit(site, kind, attempt, detail));
    }

    /// Emits the start and the error of an attempt that failed before it could begin.
    pub fn emit_failed_start(
        &self,
        site: &CallSite,
        phase: Phase,
        attempt: u32,
        failure: &Failure,
    ) {
        self.emit(site, phase.start(), attempt, EventDetail::Nothing);
        self.emit(site, phase.error(), attempt, EventDetail::Error(failure));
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
