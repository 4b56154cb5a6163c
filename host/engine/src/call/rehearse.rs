//! A call in a rehearsal, which may be mocked or made twice.

use std::sync::Arc;

use backstitch_core::run::{Invocation, Outcome, Redactor, Reply};

use crate::drive::Context;
use crate::{Error, Rehearsal};

pub async fn call(
    rehearsal: Arc<dyn Rehearsal>,
    context: Arc<Context>,
    invocation: Arc<Invocation>,
    redactor: Redactor,
) -> Result<Reply, Error> {
    if let Some(outcome) = rehearsal.mock(&invocation) {
        return Ok(Reply::Returned(outcome, Vec::new()));
    }
    let call = || super::call(&context, &invocation, &redactor);
    let first = call().await?;
    let Some(once) = success(&first).filter(|_| rehearsal.repeats(&invocation)) else {
        return Ok(first);
    };
    let second = call().await?;
    if let Reply::Returned(twice, _) = &second {
        rehearsal.repeated(&invocation, once, twice);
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
        Reply::Returned(
            outcome @ (Outcome::Done(_) | Outcome::Halt(_) | Outcome::Expand(..)),
            _,
        ) => Some(outcome),
        _ => None,
    }
}
