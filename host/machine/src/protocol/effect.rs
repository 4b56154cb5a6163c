//! The entries of the undo log. These types are part of the store's format.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::plan::{Call, Retry, Target};
use backstitch_core::{Failure, Json, Name};
use serde::{Deserialize, Serialize};

use super::arguments::{Arguments, BodyRun};
use super::notice::Phase;
use super::report::is_default;
use super::site::CallSite;
use crate::tags::Tags;

/// One row of the undo log.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Effect {
    /// Its place in the log: the moment when its step finished. For a step that is settled after
    /// its body, the moment when it started.
    pub position: u64,
    /// The error boundaries around its step, outermost first.
    pub zones: Name,
    /// The moment when its step started.
    pub(crate) started: u64,
    pub(crate) site: CallSite,
    #[serde(rename = "owed")]
    pub(crate) action: RollbackAction,
    /// The store keeps values without their tags.
    #[serde(default, skip_serializing_if = "Tags::is_empty")]
    tags: Tags,
}

/// What a rollback must do about an [`Effect`].
#[derive(Clone, Debug, Serialize, Deserialize)]
#[expect(clippy::large_enum_variant, reason = "nearly every row is a step's")]
pub enum RollbackAction {
    #[serde(rename = "debt")]
    Step(UndoEntry),
    /// Call the `error` hooks of a composed workflow.
    #[serde(rename = "alarm")]
    ErrorHooks(Vec<Target>),
}

/// All that it takes to compensate or undo a step, days later and with no workflow at hand.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UndoEntry {
    #[serde(rename = "due")]
    pub next: NextAction,
    /// What `run` got.
    pub arguments: Arguments,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub undo: Option<UndoHandler>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub compensate: Option<UndoHandler>,
    /// The `undo_retry` key.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub retry: Option<Arc<Retry>>,
    /// The attempts made at the next action.
    pub attempts: u32,
    #[serde(rename = "stakes", default, skip_serializing_if = "is_default")]
    pub flags: EffectFlags,
}

/// The next thing to do about a step.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum NextAction {
    /// It succeeded with this result, which has marks in place of any secrets.
    #[serde(rename = "undo")]
    Undo(Json),
    /// It failed for this reason, in this attempt.
    #[serde(rename = "compensation")]
    Compensate(Failure, u32),
    /// It is a wrapper, which still waits to hear how its body went.
    #[serde(rename = "answer")]
    FinishWrapper {
        target: Target,
        timeout: Option<Duration>,
        attempt: u32,
        bodies: Vec<BodyRun>,
        /// Whether an earlier attempt may have had its effect.
        in_doubt: bool,
    },
}

/// What is called to undo or compensate a step.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum UndoHandler {
    /// The step's own function, with its timeout.
    Plugin(Target, Option<Duration>),
    /// The `run` of another step, with the variables that its arguments read.
    Supplied(Call, Json),
}

/// What decides how a step is reported if nothing takes it back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct EffectFlags {
    pub once: bool,
    pub only_reads: bool,
    pub in_doubt: bool,
    pub has_reported_doubt: bool,
}

impl Effect {
    /// For a step that lasted from the first of these moments to the second.
    pub(crate) fn new(
        site: &CallSite,
        (started, position): (u64, u64),
        mut action: RollbackAction,
    ) -> Self {
        let mut tags = site.context.as_ref().map(Tags::of).unwrap_or_default();
        if let RollbackAction::Step(entry) = &mut action {
            entry.each_value(&mut |value| tags.add(value));
        }
        Self {
            tags,
            position,
            zones: Name::default(),
            started,
            site: site.clone(),
            action,
        }
    }

    /// The path of the step to take back. A row that only calls hooks has none.
    pub fn step(&self) -> Option<&Name> {
        matches!(self.action, RollbackAction::Step(_)).then_some(&self.site.path)
    }

    /// Whether it is put back in the undo log after a failed attempt, rather than added to it.
    pub fn was_tried(&self) -> bool {
        matches!(&self.action, RollbackAction::Step(entry) if entry.attempts > 0)
    }

    /// Tags a step's sensitive values again, once the row has been read from the store.
    pub(crate) fn restore_tags(&mut self) {
        if let (RollbackAction::Step(entry), false) = (&mut self.action, self.tags.is_empty()) {
            let restorer = self.tags.restorer();
            self.site.context = (self.site.context.as_ref()).map(|it| restorer.value(it));
            entry.each_value(&mut |value| *value = restorer.value(value));
        }
    }

    /// Roughly how many bytes it takes in the store.
    pub(super) fn size(&self) -> u64 {
        const ROW: u64 = 200;
        let RollbackAction::Step(entry) = &self.action else {
            return ROW;
        };
        let result = match &entry.next {
            NextAction::Undo(result) => result.size(),
            _ => 0,
        };
        (ROW.saturating_add(result)).saturating_add(entry.arguments.args.size())
    }
}

impl UndoEntry {
    pub fn phase(&self) -> Phase {
        match self.next {
            NextAction::Undo(_) => Phase::Undo,
            NextAction::Compensate(..) => Phase::Compensate,
            NextAction::FinishWrapper { .. } => Phase::Run,
        }
    }

    /// What is called for the next action.
    pub fn handler(&self) -> Option<&UndoHandler> {
        match self.phase() {
            Phase::Undo => self.undo.as_ref(),
            _ => self.compensate.as_ref(),
        }
    }

    /// The number that the call is given. A plugin's `compensate` gets that of the `run` before it.
    pub fn attempt(&self) -> u32 {
        match (&self.next, self.handler()) {
            (NextAction::Compensate(_, attempt), Some(UndoHandler::Plugin(..))) => *attempt,
            _ => self.attempts,
        }
    }

    /// Whether it is for a step that failed, and may have had its effect.
    pub fn is_in_doubt(&self) -> bool {
        self.phase() == Phase::Compensate && self.flags.in_doubt && !self.flags.only_reads
    }

    /// Visits every value that it holds.
    fn each_value(&mut self, visit: &mut dyn FnMut(&mut Json)) {
        visit_arguments(&mut self.arguments, visit);
        for handler in self.undo.iter_mut().chain(&mut self.compensate) {
            if let UndoHandler::Supplied(_, variables) = handler {
                visit(variables);
            }
        }
        match &mut self.next {
            NextAction::Undo(result) => visit(result),
            NextAction::Compensate(failure, _) => visit_failure(failure, visit),
            NextAction::FinishWrapper { bodies, .. } => {
                for body in bodies {
                    match &mut body.outcome {
                        Ok(result) => visit(result),
                        Err(failure) => visit_failure(failure, visit),
                    }
                }
            }
        }
    }
}

fn visit_arguments(arguments: &mut Arguments, visit: &mut dyn FnMut(&mut Json)) {
    visit(&mut arguments.args);
    visit(&mut arguments.options);
    if let Some(sealed) = arguments.sealed.as_mut().map(Arc::make_mut) {
        visit(&mut sealed.variables);
        if let Some(own) = &mut sealed.args {
            visit_arguments(own, visit);
        }
    }
}

fn visit_failure(failure: &mut Failure, visit: &mut dyn FnMut(&mut Json)) {
    let mut message = failure.message_value();
    visit(&mut message);
    visit(&mut failure.details);
    failure.tag = Failure::saying("", &message).tag;
}
