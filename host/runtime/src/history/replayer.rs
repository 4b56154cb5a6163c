//! Replays a journal to recover the events and logs that its run produced.

use std::collections::HashMap;

use backstitch_core::Name;
use backstitch_machine::{
    Change, Command, Event, Function, Machine, Notice, Record, Rejection, Reply, Ticket,
};
use backstitch_store::RunRow;

use super::bodies::Bodies;
use crate::environment::Environment;
use crate::journal::Header;
use crate::observe::notice_to_update;
use crate::{Error, EventKind, Update};

/// What a record gives.
pub(crate) enum Replayed<'a> {
    /// What observers were told at the time.
    Update(Update<'a>),
    /// With the step's path.
    Revision(&'a str, Revision),
}

/// A change to how a step stands, that no event reports.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Revision {
    /// It has a body, whose rollback now stands as this event would say of one step.
    Body(EventKind),
    /// A person has settled it.
    SettledByHand,
}

pub(crate) struct EventReplayer {
    pub machine: Machine,
    id: Name,
    /// The path of each call in flight.
    callers: HashMap<Ticket, Name>,
    bodies: Bodies,
}

impl EventReplayer {
    pub async fn new(env: &Environment, row: &RunRow) -> Result<Self, Error> {
        let (header, workflow) = Header::read(&*env.store, &env.pins, row).await?;
        Ok(Self {
            machine: header.machine(&workflow)?,
            id: row.id.clone(),
            callers: HashMap::new(),
            bodies: Bodies::default(),
        })
    }

    pub fn apply(
        &mut self,
        record: Record,
        mut observer: impl FnMut(Replayed<'_>),
    ) -> Result<(), Rejection> {
        match &record.1 {
            Event::Reply(ticket, Reply::Returned(returned))
                if let Some(step) = self.callers.remove(ticket) =>
            {
                let redactor = self.machine.redactor();
                for line in &returned.logs {
                    observer(Replayed::Update(Update::Log {
                        run: &self.id,
                        step: &step,
                        level: line.level,
                        message: &redactor.text(&line.message),
                    }));
                }
            }
            Event::Undo { skip } => {
                for step in skip {
                    observer(Replayed::Revision(step, Revision::SettledByHand));
                }
            }
            _ => {}
        }
        let output = self.machine.apply(record)?;
        for change in &output.changes {
            if let Change::AddEffect(effect) = change
                && let Some(step) = effect.step().filter(|_| !effect.was_tried())
            {
                self.bodies.add_undo_entry(step);
            }
        }
        for notice in output.notices {
            let revise =
                |step: &str, kind| observer(Replayed::Revision(step, Revision::Body(kind)));
            match &notice {
                Notice::Step(event) => self.bodies.add_event(&event.step, event.event, revise),
                Notice::Settled(step) => self.bodies.settle(step, revise),
                _ => {}
            }
            notice_to_update(&self.id, notice, |update| {
                observer(Replayed::Update(update))
            });
        }
        for (ticket, command) in output.commands {
            if let Command::Call(call) = command {
                if matches!(call.function, Function::Wrap(_)) {
                    self.bodies.add_wrapper(&call.path);
                }
                self.callers.insert(ticket, call.path.clone());
            }
        }
        Ok(())
    }
}
