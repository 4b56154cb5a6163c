//! Replays a journal for those who look at a run.

use std::collections::HashMap;

use backstitch_core::Name;
use backstitch_machine::{self as run, Change, Command, Function, Notice, Rejection, Reply};
use backstitch_store::RunRow;

use super::bodies::Bodies;
use crate::drive::Header;
use crate::observe::tell;
use crate::{Engine, Error, EventKind, Update};

/// What a record gives.
pub(crate) enum Told<'a> {
    /// What an observer heard at the time.
    Update(Update<'a>),
    /// With the step's path.
    Revision(&'a str, Revision),
}

/// A change to how a step stands, of which no event tells.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Revision {
    /// It has a body, whose rollback now stands as this event would say of one step.
    Body(EventKind),
    /// A person has settled it.
    SettledByHand,
}

pub(crate) struct Teller {
    pub machine: run::Machine,
    id: Name,
    /// The path of each call in flight.
    callers: HashMap<run::Ticket, Name>,
    bodies: Bodies,
}

impl Teller {
    pub async fn new(engine: &Engine, row: &RunRow) -> Result<Self, Error> {
        let (header, workflow) = Header::read(engine, row).await?;
        Ok(Self {
            machine: header.machine(&workflow)?,
            id: row.id.clone(),
            callers: HashMap::new(),
            bodies: Bodies::default(),
        })
    }

    pub fn tell(
        &mut self,
        record: run::Record,
        mut observer: impl FnMut(Told<'_>),
    ) -> Result<(), Rejection> {
        match &record.1 {
            run::Event::Reply(ticket, Reply::Returned(returned))
                if let Some(step) = self.callers.remove(ticket) =>
            {
                let redactor = self.machine.redactor();
                for line in &returned.logs {
                    observer(Told::Update(Update::Log {
                        run: &self.id,
                        step: &step,
                        level: line.level,
                        message: &redactor.text(&line.message),
                    }));
                }
            }
            run::Event::Undo { skip } => (skip.iter())
                .for_each(|step| observer(Told::Revision(step, Revision::SettledByHand))),
            _ => {}
        }
        let output = self.machine.apply(record)?;
        for change in &output.changes {
            if let Change::AddEffect(effect) = change
                && let Some(step) = effect.step().filter(|_| !effect.was_tried())
            {
                self.bodies.owe(step);
            }
        }
        for notice in output.notices {
            let revise = |step: &str, kind| observer(Told::Revision(step, Revision::Body(kind)));
            match &notice {
                Notice::Step(event) => self.bodies.add_event(&event.step, event.event, revise),
                Notice::Settled(step) => self.bodies.settle(step, revise),
                _ => {}
            }
            tell(&self.id, notice, |update| observer(Told::Update(update)));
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
