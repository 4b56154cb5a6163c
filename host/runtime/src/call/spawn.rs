//! `spawn`: starting another run, once, and undoing it.

use std::sync::Arc;

use backstitch_core::{Failure, Json, Name};
use backstitch_machine::{
    Function, Invocation, Outcome, Redactor, Reply, Returned, Rules, Setup, Tags,
};
use sha2::{Digest, Sha256};

use super::marks::Marks;
use crate::drive::{Context, Header, Launch, Order, POLL, is_damage, patiently};
use crate::{Error, Status};

pub async fn call(
    context: Arc<Context>,
    invocation: Arc<Invocation>,
    redactor: Redactor,
) -> Result<Reply, Error> {
    // The id is shown, so the child's keys must not follow from it.
    let id: Name = hex::encode(&Sha256::digest(invocation.key.as_bytes())[..13]).into();
    let outcome = match invocation.function {
        Function::Undo(_) => match undo(&context, &id).await {
            // A child's damage must not take its parent's driver down.
            Err(error) if is_damage(&error) => child_stuck(&error.to_string()),
            outcome => outcome?,
        },
        _ => start(&context, id, Invocation::clone(&invocation), redactor).await?,
    };
    Ok(Reply::Returned(Returned::new(&invocation, outcome)))
}

fn child_stuck(why: &str) -> Outcome {
    Outcome::Failed(Failure::new("child_stuck", why))
}

async fn start(
    parent: &Context,
    id: Name,
    invocation: Invocation,
    redactor: Redactor,
) -> Result<Outcome, Error> {
    let Header {
        setup,
        grants,
        limits,
        traceparent,
        tracestate,
        ..
    } = &parent.header;
    let mut given = Json::from_iter([invocation.arguments.args, invocation.context]);
    let tags = Tags::of(&given);
    if redactor.marks().is_some() {
        // Each run has marks of its own.
        let marks = Marks::new(&setup.seed, parent.powers().await?.operator.masker());
        given = match marks.take_out(&given) {
            Ok(given) => marks
                .for_child(&invocation.key)
                .put_in(&given)
                .unwrap_or(given),
            Err(failure) => return Ok(Outcome::Refused(failure)),
        };
    }
    let [inputs, context] =
        [0, 1].map(|at| given.as_list().map(|it| it[at].clone()).unwrap_or_default());
    let setup = Setup {
        id: id.clone(),
        seed: invocation.key,
        inputs,
        context,
        concurrency: setup.concurrency,
        fail_at: Vec::new(),
        max_value: setup.max_value,
        embedder_middleware: setup.embedder_middleware,
        redactor,
        tags,
        // Those of its parent, whose driver raised them before it made any call.
        rules: Rules::LATEST,
    };
    let header = Header {
        setup,
        file: invocation.target.step,
        grants: grants.clone(),
        limits: *limits,
        traceparent: traceparent.clone(),
        tracestate: tracestate.clone(),
        deployed_as: None,
    };
    let (workflow, driving) = (parent.workflow.clone(), parent.driving.for_child());
    parent
        .engine
        .launch(Launch {
            workflow,
            header,
            driving,
            is_generated: true,
            parent: Some(parent.claim().run),
        })
        .await?;
    Ok(Outcome::Done(Json::object([("id", Json::String(id))])))
}

async fn undo(parent: &Context, id: &Name) -> Result<Outcome, Error> {
    let (engine, store) = (&parent.engine, parent.engine.store());
    let Some(child) = patiently(|| store.find(&engine.tenant.name, id)).await? else {
        return Ok(Outcome::Done(Json::Null));
    };
    let run = match engine
        .direct(&child, Order::Undo(Vec::new()), parent.driving.for_child())
        .await
    {
        Ok(handle) => {
            // Only now that it cannot go forward may the child have the lock. A sibling may have it first.
            let lend = async {
                loop {
                    patiently(|| store.lend_locks(parent.claim(), child.key)).await?;
                    tokio::time::sleep(POLL).await;
                }
            };
            tokio::select! {
                run = handle.wait() => run?,
                error = lend => return error,
            }
        }
        Err(Error::Refused(_)) => engine.stored_run(&child).await?,
        Err(error) => return Err(error),
    };
    Ok(match run.status {
        // The parent reports what its child has left as its own.
        Status::Failed | Status::Undone => {
            let report = patiently(|| store.report(child.key)).await?;
            Outcome::Done(Json::of(&report.map(|report| report.left)))
        }
        status => child_stuck(&format!(
            "the run {id} that it spawned is {status}; settle that run, then undo this one again"
        )),
    })
}
