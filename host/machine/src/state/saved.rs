//! The part of the shared state that a snapshot holds. The rest follows from the plan and the setup.

use std::mem::take;

use backstitch_core::Json;
use serde::{Deserialize, Serialize};

use super::hook_queue::HookQueue;
use super::interrupts::Interrupts;
use super::leftovers::Leftovers;
use super::requests::Requests;
use super::slots::Slots;
use super::tasks::RunQueue;
use super::timers::Timers;
use super::zones::Zones;
use super::{Control, State};
use crate::protocol::Time;
use crate::redact::SavedRedactor;
use crate::rules::Rules;

#[derive(Serialize, Deserialize)]
pub struct SavedState {
    rules: Rules,
    tasks: RunQueue,
    requests: Requests,
    slots: Slots,
    timers: Timers,
    zones: Zones,
    interrupts: Interrupts,
    leftovers: Leftovers,
    hooks: HookQueue,
    control: Control,
    redactor: SavedRedactor,
    now: Time,
    context: Json,
    result: Json,
    events_emitted: u64,
    emitted_steps: usize,
    has_emitted: bool,
    moments: u64,
}

impl State {
    pub(super) fn take_saved(&mut self) -> SavedState {
        // No `..`, so that a new field does not compile until it is saved or listed as not saved.
        let Self {
            plan: _,
            max_value: _,
            fail_at: _,
            marks: _,
            inputs: _,
            output: _,
            replay_cost: _,
            has_dropped_results: _,
            rules,
            tasks,
            requests,
            slots,
            timers,
            zones,
            interrupts,
            leftovers,
            hooks,
            control,
            redactor,
            now,
            context,
            result,
            events_emitted,
            emitted_steps,
            has_emitted,
            moments,
        } = self;
        SavedState {
            rules: *rules,
            tasks: take(&mut tasks.queue),
            requests: take(requests),
            slots: take(slots),
            timers: take(timers),
            zones: take(zones),
            interrupts: take(interrupts),
            leftovers: take(leftovers),
            hooks: take(hooks),
            control: take(control),
            redactor: redactor.save(),
            now: *now,
            context: take(context),
            result: take(result),
            events_emitted: *events_emitted,
            emitted_steps: *emitted_steps,
            has_emitted: *has_emitted,
            moments: *moments,
        }
    }

    pub(super) fn put_saved(&mut self, saved: SavedState) {
        let redactor;
        SavedState {
            rules: self.rules,
            tasks: self.tasks.queue,
            requests: self.requests,
            slots: self.slots,
            timers: self.timers,
            zones: self.zones,
            interrupts: self.interrupts,
            leftovers: self.leftovers,
            hooks: self.hooks,
            control: self.control,
            redactor,
            now: self.now,
            context: self.context,
            result: self.result,
            events_emitted: self.events_emitted,
            emitted_steps: self.emitted_steps,
            has_emitted: self.has_emitted,
            moments: self.moments,
        } = saved;
        self.redactor.restore(redactor, &self.marks);
    }

    /// Numbers that change whenever the run starts a wait or a task, which a restore must not do.
    pub(super) fn counters(&self) -> (u64, u64, usize) {
        let queue = &self.tasks.queue;
        (self.moments, queue.spawned, queue.ready.len())
    }
}
