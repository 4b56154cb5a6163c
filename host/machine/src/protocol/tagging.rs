//! Carries the tags of short sensitive values from a call's arguments to its outcome.

use super::arguments::Arguments;
use super::command::{Function, Invocation};
use super::event::Outcome;
use crate::tags::{SHORTEST_SEARCHED, Tags, Tracer};

impl Tags {
    fn add_arguments(&mut self, arguments: &Arguments) {
        self.add(&arguments.args);
        self.add(&arguments.options);
        if let Some(sealed) = &arguments.sealed {
            self.add(&sealed.variables);
            sealed.args.iter().for_each(|own| self.add_arguments(own));
        }
    }
}

impl Tracer {
    /// For what a plugin gives. `None` if it is given nothing that is tagged.
    pub fn of_call(call: &Invocation) -> Option<Self> {
        let mut tags = Tags::default();
        tags.add_arguments(&call.arguments);
        tags.add(&call.context);
        match &call.function {
            Function::Run => {}
            Function::Undo(result) => tags.add(result),
            Function::Compensate(reason) => tags.add(&reason.to_value()),
            Function::Wrap(bodies) => bodies.iter().for_each(|body| match &body.outcome {
                Ok(result) => tags.add(result),
                Err(failure) => tags.add(&failure.to_value()),
            }),
        }
        (!tags.is_empty()).then(|| tags.searcher(SHORTEST_SEARCHED))
    }

    pub(crate) fn outcome(&self, outcome: Outcome) -> Outcome {
        use Outcome::*;
        match outcome {
            Done(result) => Done(self.value(&result)),
            Expand(result, steps) => Expand(self.value(&result), self.value(&steps)),
            Halt(result) => Halt(self.value(&result)),
            Recovered(result) => Recovered(self.value(&result)),
            RunBody(args) => RunBody(self.value(&args)),
            Retry(reason, after_ms) => Retry(reason.map(|it| self.failure(it)), after_ms),
            Failed(failure) => Failed(self.failure(failure)),
            Unknown(failure) => Unknown(self.failure(failure)),
            Refused(failure) => Refused(self.failure(failure)),
        }
    }
}
