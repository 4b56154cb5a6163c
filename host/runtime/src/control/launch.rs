//! Starts a new run, or attaches to the one that has its id.

use std::sync::Arc;

use backstitch_core::{Json, Name};
use backstitch_machine::{Event, Redactor, Rules, Setup, find_step};
use backstitch_store::{NewRun, RunKey};
use futures::future::BoxFuture;
use serde_json::{Map, Value};

use super::Controller;
use super::handle::RunHandle;
use super::options::{Start, check_depth};
use crate::call::RunContext;
use crate::drive::{Driver, RequestAnswer};
use crate::journal::Header;
use crate::ports::{Clock, SystemClock};
use crate::store::POLL;
use crate::{DriveOptions, Error, Settings, Workflow};

const MAX_ID_BYTES: usize = 256;

/// A run that has passed its checks.
pub struct Launch {
    pub workflow: Workflow,
    pub header: Header,
    pub options: DriveOptions,
    pub is_id_generated: bool,
    pub parent: Option<RunKey>,
}

impl Launch {
    fn new(settings: &Settings, workflow: &Workflow, start: Start) -> Result<Self, Error> {
        let plan = &workflow.0.plan;
        let object = |what, entries: Map<String, Value>| {
            let entry =
                |(name, value): (String, _)| Ok((name, check_depth(what, Json::from(&value))?));
            let entries: Result<Vec<_>, Error> = entries.into_iter().map(entry).collect();
            entries.map(Json::object)
        };
        let inputs = plan
            .check_inputs(&object("an input", start.inputs)?)
            .map_err(Error::Inputs)?;
        let context = object("the context", start.context)?;
        let max_value = start.limits.0.max_value;
        let mut values = inputs.as_map().into_iter().flatten();
        if let Some(what) = values
            .find(|(_, value)| value.size() > max_value)
            .map(|(name, _)| format!("the input `{name}`"))
            .or_else(|| (context.size() > max_value).then(|| "the context".into()))
        {
            return Err(Error::Invalid(format!(
                "{what} is larger than the limit of {max_value} bytes; pass less data, or raise --max-value"
            )));
        }
        if let Some(path) = start
            .fail_at
            .iter()
            .find(|path| find_step(plan, path, |_| true).is_none())
        {
            return Err(Error::Invalid(format!(
                "there is no step at `{path}` to fail; a path is a step's name, or like `ship[3]/label` inside a body"
            )));
        }
        if start.id.as_ref().is_some_and(|id| {
            id.is_empty() || id.len() > MAX_ID_BYTES || id.contains(char::is_control)
        }) {
            return Err(Error::Invalid(format!(
                "a run's id is 1 to {MAX_ID_BYTES} bytes of text, with no control characters"
            )));
        }

        let mut random = [0; 32];
        getrandom::fill(&mut random).map_err(|error| {
            Error::Unavailable(format!("the system gives no randomness: {error}"))
        })?;
        let (for_id, seed) = random.split_at(16);
        let is_id_generated = start.id.is_none();
        let setup = Setup {
            id: start.id.map_or_else(|| generate_id(for_id), Name::from),
            seed: seed_to_hex(seed),
            inputs,
            context,
            concurrency: start.concurrency,
            fail_at: start.fail_at,
            max_value,
            embedder_middleware: !settings.middleware.is_empty(),
            redactor: Redactor::default(),
            tags: Default::default(),
            rules: Rules::LATEST,
        };
        let mut grants = start.grants;
        if grants.sandbox.services().next().is_some() {
            grants.config.clone_from(&settings.config);
        }
        let header = Header {
            setup,
            file: plan.file.clone(),
            grants,
            limits: start.limits,
            traceparent: start.traceparent,
            tracestate: start.tracestate,
            deployed_as: start.deployed_as,
        };
        Ok(Self {
            workflow: workflow.clone(),
            header,
            options: start.options,
            is_id_generated,
            parent: None,
        })
    }
}

/// Milliseconds and then randomness, in 26 digits of Crockford's base 32. Ids sort by age, which
/// keeps the store's index compact, and their ends tell them apart.
fn generate_id(random: &[u8]) -> Name {
    const DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
    let milliseconds = SystemClock.now() / 1000;
    let time = (0..10)
        .rev()
        .map(|place| (milliseconds >> (5 * place)) as u8);
    let mut id = [0; 26];
    for (place, digit) in id.iter_mut().zip(time.chain(random.iter().copied())) {
        *place = DIGITS[usize::from(digit % 32)];
    }
    String::from_utf8_lossy(&id).as_ref().into()
}

fn seed_to_hex(seed: &[u8]) -> Name {
    let mut digits = [0; 32];
    hex::encode_to_slice(seed, &mut digits).expect("a seed has 16 bytes");
    String::from_utf8_lossy(&digits).as_ref().into()
}

pub async fn start(
    controller: &Arc<Controller>,
    workflow: &Workflow,
    start: Start,
) -> Result<RunHandle, Error> {
    let checked = Launch::new(&controller.env.settings, workflow, start)?;
    launch(controller, checked).await
}

/// The future is boxed because a run launches those that it spawns.
pub fn launch(
    controller: &Arc<Controller>,
    launch: Launch,
) -> BoxFuture<'_, Result<RunHandle, Error>> {
    let Launch {
        workflow,
        header,
        options,
        is_id_generated,
        parent,
    } = launch;
    let (env, spawner) = (controller.env.clone(), controller.clone());
    let context = Arc::new(RunContext::new(
        env,
        spawner,
        workflow,
        header,
        options.inherited(),
    ));
    Box::pin(async move {
        loop {
            let created = try_create(controller, &context, &options, is_id_generated, parent);
            if let Some(handle) = created.await? {
                return Ok(handle);
            }
            if let Some(handle) = Box::pin(try_attach(controller, &context, &options)).await? {
                return Ok(handle);
            }
            // Another caller in this process is about to store a run with this id.
            tokio::time::sleep(POLL / 10).await;
        }
    })
}

/// Returns `None` if the id is taken.
async fn try_create(
    controller: &Arc<Controller>,
    context: &Arc<RunContext>,
    options: &DriveOptions,
    is_id_generated: bool,
    parent: Option<RunKey>,
) -> Result<Option<RunHandle>, Error> {
    let RunContext {
        env,
        workflow,
        header,
        ..
    } = &**context;
    context.bound_plugins().await?;
    let pin = env.pins.code(workflow).await?.pin.clone();
    let machine = header.machine(workflow)?;
    let name = header.deployed_as.as_ref().unwrap_or(&machine.plan().name);
    let new = NewRun {
        tenant: env.tenant.clone(),
        id: context.id().clone(),
        is_generated: is_id_generated,
        workflow: name.clone(),
        parent,
        pin,
        header: serde_json::to_string(header).map_err(|error| {
            Error::Invalid(format!("the run's grants cannot be stored: {error}"))
        })?,
    };
    let (handle, Some(mailbox)) = controller.drivers.find_or_register(env, context.id()) else {
        return Ok(None);
    };
    let answer = handle.send(Event::Resume {
        max_iterations: None,
    });
    let driver = Driver::for_new_run(context.clone(), options.clone(), machine, new, mailbox);
    env.ports.scheduler.spawn(driver.drive());
    match answer.await {
        Ok(RequestAnswer::Done) => Ok(Some(RunHandle::new(
            controller,
            context.id(),
            Some(handle),
            options.clone(),
        ))),
        _ => handle.exit().await.map(|_| None),
    }
}

/// Returns `None` if no stored run has the id. One that should be moving is woken.
async fn try_attach(
    controller: &Arc<Controller>,
    context: &RunContext,
    options: &DriveOptions,
) -> Result<Option<RunHandle>, Error> {
    let env = &controller.env;
    let Some(row) = env.runs.by_id(context.id()).await? else {
        return Ok(None);
    };
    let (stored, workflow) = Header::read(&*env.store, &env.pins, &row).await?;
    let is_same_workflow = match &context.header.deployed_as {
        // A client that repeats its request cannot know of a deployment in between.
        Some(name) => stored.deployed_as.as_ref() == Some(name),
        None => {
            workflow.0.has_same_source(&context.workflow.0) && stored.file == context.header.file
        }
    };
    let differs = if !is_same_workflow {
        "another workflow, or another version of it or its plugins"
    } else if !stored.setup.inputs.equals(&context.header.setup.inputs) {
        "other inputs"
    } else if row.status.is_finished() {
        return Ok(Some(RunHandle::new(
            controller,
            &row.id,
            None,
            options.clone(),
        )));
    } else {
        let woken = RunHandle::after_request(controller, &row, Event::Tick, options.clone());
        return woken.await.map(Some);
    };
    Err(Error::Refused(format!(
        "the id `{}` belongs to a run with {differs}; choose another id, or resume that run",
        row.id
    )))
}
