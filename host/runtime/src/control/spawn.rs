//! `spawn`: starting another run, once, and undoing it.

use std::sync::Arc;

use backstitch_core::{Failure, Json, Name};
use backstitch_machine::{
    Event, Function, Invocation, Outcome, Redactor, Reply, Returned, Rules, Setup, Tags,
};
use futures::future::BoxFuture;
use sha2::{Digest, Sha256};

use super::Controller;
use super::handle::RunHandle;
use super::launch::{Launch, launch};
use crate::call::{Marks, RunContext, Spawner};
use crate::journal::Header;
use crate::store::{POLL, retry_transient};
use crate::{DriveOptions, Error, Status};

impl Spawner for Controller {
    fn call(
        self: Arc<Self>,
        parent: &RunContext,
        invocation: Arc<Invocation>,
        redactor: Redactor,
    ) -> BoxFuture<'_, Result<Reply, Error>> {
        Box::pin(async move {
            // The id is shown to people, so it is hashed: the child's keys must not follow from it.
            let id: Name = hex::encode(&Sha256::digest(invocation.key.as_bytes())[..13]).into();
            let outcome = match invocation.function {
                Function::Undo(_) => match undo(&self, parent, &id).await {
                    // A child's damage must not stop its parent's driver.
                    Err(Error::Damaged(damage)) => child_stuck(&damage.to_string()),
                    outcome => outcome?,
                },
                _ => start(&self, parent, id, Invocation::clone(&invocation), redactor).await?,
            };
            Ok(Reply::Returned(Returned::new(&invocation, outcome)))
        })
    }
}

fn child_stuck(why: &str) -> Outcome {
    Outcome::Failed(Failure::new("child_stuck", why))
}

async fn start(
    controller: &Arc<Controller>,
    parent: &RunContext,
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
        let marks = Marks::new(&setup.seed, parent.bound_plugins().await?.operator.masker());
        given = match marks.restore(&given) {
            Ok(given) => marks
                .for_child(&invocation.key)
                .mark_secrets(&given)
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
        // These are its parent's rules: a driver raises them to the latest before it makes any call.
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
    let child = Launch {
        workflow: parent.workflow.clone(),
        header,
        options: DriveOptions::for_child(&parent.inherited),
        is_id_generated: true,
        parent: Some(parent.claim().run),
    };
    launch(controller, child).await?;
    Ok(Outcome::Done(Json::object([("id", Json::String(id))])))
}

async fn undo(
    controller: &Arc<Controller>,
    parent: &RunContext,
    id: &Name,
) -> Result<Outcome, Error> {
    let (env, store) = (&controller.env, &controller.env.store);
    let Some(child) = retry_transient(|| store.find(&env.tenant, id)).await? else {
        return Ok(Outcome::Done(Json::Null));
    };
    let (request, options) = (
        Event::Undo { skip: Vec::new() },
        DriveOptions::for_child(&parent.inherited),
    );
    let run = match RunHandle::after_request(controller, &child, request, options).await {
        Ok(handle) => {
            // The child may borrow its parent's lock only now that it cannot go forward. The offer is
            // repeated, since a sibling may have borrowed the lock first.
            let lend = async {
                loop {
                    retry_transient(|| store.lend_locks(parent.claim(), child.key)).await?;
                    tokio::time::sleep(POLL).await;
                }
            };
            tokio::select! {
                run = handle.wait() => run?,
                error = lend => return error,
            }
        }
        Err(Error::Refused(_)) => env.runs.report(&child).await?,
        Err(error) => return Err(error),
    };
    Ok(match run.status {
        // The parent reports what its child has left as its own.
        Status::Failed | Status::Undone => {
            let report = retry_transient(|| store.report(child.key)).await?;
            Outcome::Done(Json::of(&report.map(|report| report.left)))
        }
        status => child_stuck(&format!(
            "the run {id} that it spawned is {status}; settle that run, then undo this one again"
        )),
    })
}
