//! What a record shows of a run's steps.

use backstitch_core::Name;
use backstitch_core::plan::Level;
use backstitch_machine::{
    Change, Command, Event, Function, Machine, Notice, Output, Record, Rejection, Reply, StepEvent,
};

/// One thing that happened to a step. Sensitive values are hidden.
#[derive(Clone, Copy)]
pub enum StepActivity<'a> {
    /// An attempt started or ended.
    Event(&'a StepEvent),
    /// The step logged a line.
    Log(&'a Name, Level, &'a str),
    /// The map has finished so many elements, of so many if that is known.
    Progress(&'a Name, u64, Option<u64>),
    /// The step entered the undo log.
    UndoAdded(&'a Name),
    /// The step left the undo log.
    UndoRemoved(&'a Name),
    /// A person settled the step.
    SettledByHand(&'a Name),
    /// The step was called as a wrapper.
    Wraps(&'a Name),
}

/// Applies `record`, adds what follows to `output`, and passes what happened to `visit`.
pub fn apply(
    machine: &mut Machine,
    record: Record,
    output: &mut Output,
    mut visit: impl FnMut(StepActivity<'_>),
) -> Result<(), Rejection> {
    // These are in the record itself, which applying consumes.
    let (mut logs, mut settled) = (None, Vec::new());
    match &record.1 {
        Event::Reply(ticket, Reply::Returned(returned)) if !returned.logs.is_empty() => {
            let caller = machine.caller(*ticket);
            logs = caller.map(|step| (step, returned.logs.clone(), machine.redactor()));
        }
        Event::Undo { skip } => settled.clone_from(skip),
        _ => {}
    }
    let (changes, notices, commands) = (
        output.changes.len(),
        output.notices.len(),
        output.commands.len(),
    );
    machine.apply_onto(record, output)?;

    if let Some((step, lines, redactor)) = logs {
        for line in lines {
            visit(StepActivity::Log(
                &step,
                line.level,
                &redactor.text(&line.message),
            ));
        }
    }
    for step in &settled {
        visit(StepActivity::SettledByHand(step));
    }
    for change in &output.changes[changes..] {
        if let Change::AddEffect(effect) = change
            && let Some(step) = effect.step().filter(|_| !effect.was_tried())
        {
            visit(StepActivity::UndoAdded(step));
        }
    }
    for notice in &output.notices[notices..] {
        visit(match notice {
            Notice::Step(event) => StepActivity::Event(event),
            Notice::Log(step, line) => StepActivity::Log(step, line.level, &line.message),
            Notice::Progress { step, done, total } => StepActivity::Progress(step, *done, *total),
            Notice::Settled(step) => StepActivity::UndoRemoved(step),
        });
    }
    for (_, command) in &output.commands[commands..] {
        if let Command::Call(call) = command
            && matches!(call.function, Function::Wrap(_))
        {
            visit(StepActivity::Wraps(&call.path));
        }
    }
    Ok(())
}
