//! A call in a rehearsal, which may be mocked or made twice.

use std::sync::Arc;

use backstitch_machine::{Invocation, Outcome, Redactor, Reply, Returned};

use super::Admission;
use crate::drive::Context;
use crate::{Error, Rehearsal};

pub async fn call(
    rehearsal: Arc<dyn Rehearsal>,
    context: Arc<Context>,
    invocation: Arc<Invocation>,
    admission: Admission,
    redactor: Redactor,
) -> Result<Reply, Error> {
    if let Some(outcome) = rehearsal.mock(&invocation) {
        return Ok(Reply::Returned(Returned::new(&invocation, outcome)));
    }
    let call = |admission| super::call(&context, &invocation, admission, &redactor);
    let first = call(admission).await?;
    let Some(once) = success(&first).filter(|_| rehearsal.repeats(&invocation)) else {
        return Ok(first);
    };
    let second = call(Admission::take(&context, &invocation).await).await?;
    if let Reply::Returned(twice) = &second {
        rehearsal.repeated(&invocation, once, &twice.outcome);
    }
    // A repeat that fails must not keep the first call's effect from being undone.
    Ok(if success(&second).is_some() {
        second
    } else {
        first
    })
}

fn success(reply: &Reply) -> Option<&Outcome> {
    match reply {
        Reply::Returned(Returned {
            outcome: outcome @ (Outcome::Done(_) | Outcome::Halt(_) | Outcome::Expand(..)),
            ..
        }) => Some(outcome),
        _ => None,
    }
}
