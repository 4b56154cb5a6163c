//! Starts a new run, or attaches to the one that has its id.

use std::sync::Arc;

use backstitch_core::{Json, Name};
use backstitch_machine::{Redactor, Rules, Setup, find_step};
use backstitch_store::{NewRun, RunKey};
use futures::future::BoxFuture;
use serde_json::{Map, Value};

use super::driver::Driver;
use super::orders::{Answer, Order};
use super::{Context, Header, POLL, RunHandle};
use crate::engine::shallow_enough;
use crate::options::Driving;
use crate::{Engine, Error, Start, Workflow};

const MAX_ID_BYTES: usize = 256;

/// A run that has passed its checks.
pub struct Launch {
    pub workflow: Workflow,
    pub header: Header,
    pub driving: Driving,
    pub is_generated: bool,
    pub parent: Option<RunKey>,
}

impl Launch {
    pub fn new(engine: &Engine, workflow: &Workflow, start: Start) -> Result<Self, Error> {
        let plan = &workflow.0.plan;
        let object = |what, entries: Map<String, Value>| {
            let entry =
                |(name, value): (String, _)| Ok((name, shallow_enough(what, Json::from(&value))?));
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
        let is_generated = start.id.is_none();
        let setup = Setup {
            id: start
                .id
                .map_or_else(|| generate_id(engine, for_id), Name::from),
            seed: in_hex(seed),
            inputs,
            context,
            concurrency: start.concurrency,
            fail_at: start.fail_at,
            max_value,
            embedder_middleware: !engine.shared.settings.middleware.is_empty(),
            redactor: Redactor::default(),
            tags: Default::default(),
            rules: Rules::LATEST,
        };
        let mut grants = start.grants;
        if grants.sandbox.services().next().is_some() {
            grants.config.clone_from(&engine.shared.settings.config);
        }
        let header = Header {
            setup,
            file: plan.file.clone(),
            grants,
            limits: start.limits,
            traceparent: start.traceparent,
            tracestate: start.tracestate,
            deployed_as: None,
        };
        Ok(Self {
            workflow: workflow.clone(),
            header,
            driving: start.driving,
            is_generated,
            parent: None,
        })
    }
}

/// Milliseconds and then randomness, in 26 digits of Crockford's base 32. Ids sort by age, which
/// keeps the store's index compact, and their ends tell them apart.
fn generate_id(engine: &Engine, random: &[u8]) -> Name {
    const DIGITS: &[u8; 32] = b"0123456789abcdefghjkmnpqrstvwxyz";
    let milliseconds = engine.now() / 1000;
    let time = (0..10)
        .rev()
        .map(|place| (milliseconds >> (5 * place)) as u8);
    let mut id = [0; 26];
    for (place, digit) in id.iter_mut().zip(time.chain(random.iter().copied())) {
        *place = DIGITS[usize::from(digit % 32)];
    }
    String::from_utf8_lossy(&id).as_ref().into()
}

fn in_hex(seed: &[u8]) -> Name {
    let mut digits = [0; 32];
    hex::encode_to_slice(seed, &mut digits).expect("a seed has 16 bytes");
    String::from_utf8_lossy(&digits).as_ref().into()
}

impl Engine {
    /// Boxed, since a run launches those that it spawns.
    pub(crate) fn launch(&self, launch: Launch) -> BoxFuture<'_, Result<RunHandle, Error>> {
        let Launch {
            workflow,
            header,
            driving,
            is_generated,
            parent,
        } = launch;
        let context = Arc::new(Context::new(self.clone(), workflow, header, driving));
        Box::pin(async move {
            loop {
                if let Some(handle) = self.try_to_create(&context, is_generated, parent).await? {
                    return Ok(handle);
                }
                if let Some(handle) = Box::pin(self.try_to_attach(&context)).await? {
                    return Ok(handle);
                }
                // Another caller in this process is about to store it.
                tokio::time::sleep(POLL / 10).await;
            }
        })
    }

    async fn try_to_create(
        &self,
        context: &Arc<Context>,
        is_generated: bool,
        parent: Option<RunKey>,
    ) -> Result<Option<RunHandle>, Error> {
        let Context {
            workflow, header, ..
        } = &**context;
        context.powers().await?;
        let pin = self.code(workflow).await?.pin.clone();
        let run = header.machine(workflow)?;
        let new = NewRun {
            tenant: self.tenant.name.clone(),
            id: context.id().clone(),
            is_generated,
            workflow: header
                .deployed_as
                .as_ref()
                .unwrap_or(&run.plan().name)
                .clone(),
            parent,
            pin,
            header: serde_json::to_string(header).map_err(|error| {
                Error::Invalid(format!("the run's grants cannot be stored: {error}"))
            })?,
        };
        let (link, Some(seat)) = self.link_or_seat(context.id()) else {
            return Ok(None);
        };
        let answer = link.send(Order::Resume(None));
        let mut driver = Driver::new(context.clone(), run, 0, seat);
        driver.unborn = Some(new);
        self.spawn(driver.drive());
        match answer.await {
            Ok(Answer::Done) => Ok(Some(RunHandle::new(
                self.clone(),
                context.id().clone(),
                link,
                context.driving.clone(),
                None,
            ))),
            _ => link.ending().await.map(|_| None),
        }
    }

    async fn try_to_attach(&self, context: &Context) -> Result<Option<RunHandle>, Error> {
        let Some(row) = self.store().find(&self.tenant.name, context.id()).await? else {
            return Ok(None);
        };
        let (stored, workflow) = Header::read(self, &row).await?;
        // A client that repeats its request cannot know of a deployment in between.
        let is_same_workflow = match &context.header.deployed_as {
            Some(name) => stored.deployed_as.as_ref() == Some(name),
            None => {
                workflow.0.has_same_source(&context.workflow.0)
                    && stored.file == context.header.file
            }
        };
        let differs = if !is_same_workflow {
            "another workflow, or another version of it or its plugins"
        } else if !stored.setup.inputs.equals(&context.header.setup.inputs) {
            "other inputs"
        } else {
            return self.attach(&row, context.driving.clone()).await.map(Some);
        };
        Err(Error::Refused(format!(
            "the id `{}` belongs to a run with {differs}; choose another id, or resume that run",
            row.id
        )))
    }
}
