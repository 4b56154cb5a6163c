//! The calls to middleware that no step waits for. One task makes them in turn, which keeps events
//! in order.

use std::collections::{BTreeMap, HashMap, VecDeque};
use std::sync::{Arc, Mutex};

use backstitch_core::Json;
use backstitch_core::plan::Middleware;
use serde::{Deserialize, Serialize};

use super::{State, locked};
use crate::protocol::{CallSite, StepEvent};

/// How many events may wait for their hooks before steps wait for them.
const MAX_BACKLOG: usize = 256;

/// The context of a composed workflow that has one of its own. Clones share it.
#[derive(Clone, Serialize, Deserialize)]
pub struct OwnContext {
    /// Unique in the run, so that a restore can tell which copies were shared.
    id: u64,
    value: Arc<Mutex<Json>>,
}

impl OwnContext {
    pub fn new(id: u64, value: Json) -> Self {
        let value = Arc::new(Mutex::new(value));
        Self { id, value }
    }

    pub fn get(&self) -> Json {
        locked(&self.value).clone()
    }

    pub fn set(&self, value: Json) {
        *locked(&self.value) = value;
    }

    /// Becomes a clone of the first context with its id that `known` has seen.
    pub(super) fn share(&mut self, known: &mut HashMap<u64, Self>) {
        *self = known.entry(self.id).or_insert_with(|| self.clone()).clone();
    }
}

/// The middleware of one workflow in progress.
#[derive(Clone, Serialize, Deserialize)]
pub struct Hooks {
    pub middleware: Vec<Middleware>,
    pub site: CallSite,
    /// `None` stands for the run's context.
    pub context: Option<OwnContext>,
}

#[derive(Clone, Serialize, Deserialize)]
pub enum QueuedHook {
    Init(Hooks),
    Halt(Hooks),
    /// With the hook's arguments.
    Event(CallSite, Json),
}

#[derive(Default, Serialize, Deserialize)]
pub struct HookQueue {
    /// The first is in progress.
    queue: VecDeque<QueuedHook>,
    /// How many of those are `init` hooks.
    inits: usize,
    /// The workflows that hear of a halt or a resume, by the moment when they subscribed.
    subscribers: BTreeMap<u64, Hooks>,
}

impl HookQueue {
    pub fn is_full(&self) -> bool {
        self.queue.len() >= MAX_BACKLOG
    }

    pub fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    pub fn has_pending_init(&self) -> bool {
        self.inits > 0
    }

    pub fn first(&self) -> Option<&QueuedHook> {
        self.queue.front()
    }

    pub(super) fn share_contexts(&mut self, known: &mut HashMap<u64, OwnContext>) {
        let queued = self.queue.iter_mut().filter_map(|hook| match hook {
            QueuedHook::Init(hooks) | QueuedHook::Halt(hooks) => Some(hooks),
            QueuedHook::Event(..) => None,
        });
        for hooks in queued.chain(self.subscribers.values_mut()) {
            if let Some(context) = &mut hooks.context {
                context.share(known);
            }
        }
    }
}

impl State {
    /// Has `hooks` called at each halt and resume, until [`unsubscribe`](Self::unsubscribe) gets
    /// the number that this gives.
    pub fn subscribe(&mut self, hooks: &Hooks) -> u64 {
        let number = self.moment();
        self.hooks.subscribers.insert(number, hooks.clone());
        number
    }

    pub fn unsubscribe(&mut self, number: u64) {
        self.hooks.subscribers.remove(&number);
    }

    /// Takes the first hook out of the queue, once it has been called.
    pub fn finish_first_hook(&mut self) {
        if let Some(QueuedHook::Init(_)) = self.hooks.queue.pop_front() {
            self.hooks.inits -= 1;
        }
        if self.hooks.is_empty() {
            self.wake_control_waiters();
        }
    }

    fn queue_hooks(&mut self, hooks: impl IntoIterator<Item = QueuedHook>) {
        let was_empty = self.hooks.is_empty();
        self.hooks.queue.extend(hooks);
        if was_empty && !self.hooks.is_empty() {
            self.wake_control_waiters();
        }
    }

    pub(super) fn queue_init_hooks(&mut self) {
        let subscribers = self.hooks.subscribers.values().cloned();
        let inits: Vec<_> = subscribers.map(QueuedHook::Init).collect();
        self.hooks.inits += inits.len();
        self.queue_hooks(inits);
    }

    pub(super) fn queue_halt_hooks(&mut self) {
        let subscribers = self.hooks.subscribers.values().rev().cloned();
        self.queue_hooks(subscribers.map(QueuedHook::Halt).collect::<Vec<_>>());
    }

    pub(super) fn queue_event_hooks(&mut self, site: &CallSite, event: &StepEvent) {
        let args = Json::object([("event", Json::of(event))]);
        self.queue_hooks([QueuedHook::Event(site.clone(), args)]);
    }
}
