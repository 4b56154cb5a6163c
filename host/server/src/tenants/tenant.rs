//! What a tenant can do, however it was asked for.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use backstitch_bundle::Bundle;
use backstitch_core::Name;
use backstitch_gateway::TraceContext;
use backstitch_machine::Time;
use backstitch_runtime::{Error, Resume, Run, RunHandle, Start, Workflow};
use backstitch_store::{RunRow, Version};
use serde_json::Value;
use tokio::sync::OwnedSemaphorePermit;
use tokio::time::Instant;

use super::limiter::RequestLimiter;
use super::{TenantSettings, check_name};
use crate::activity::POLL;
use crate::hosting::HostedRuntime;
use crate::node::NodeState;
use crate::step_list::{StepList, StepListCache};
use crate::wire::{Deployment, ResumeRun, StartRun};
use crate::{Problem, locked};

/// A tenant on one node. What it does to a run is durable by the time that it returns the run's id.
pub struct Tenant {
    pub(crate) name: Name,
    pub(crate) node: Arc<NodeState>,
    pub(crate) runtime: HostedRuntime,
    pub(crate) limiter: RequestLimiter,
    pub(crate) step_lists: StepListCache,
    /// Tells it from an earlier tenant of the same name.
    pub(crate) created: Time,
    /// With the text that they were read from.
    settings: Mutex<(String, Arc<TenantSettings>)>,
}

impl Tenant {
    pub(crate) fn new(
        node: &Arc<NodeState>,
        record: &backstitch_store::Tenant,
    ) -> Result<Self, Error> {
        let (settings, options) = (TenantSettings::read(record)?, &node.options);
        Ok(Self {
            name: record.name.clone(),
            node: node.clone(),
            runtime: node
                .host
                .tenant(&record.name, settings.terms(&record.name, &options.vault)),
            limiter: RequestLimiter::new(options.max_body.saturating_add(options.max_bundle)),
            step_lists: StepListCache::default(),
            created: record.created,
            settings: Mutex::new((record.settings.clone(), settings.into())),
        })
    }

    /// Takes on what the operator has changed.
    pub(crate) fn update(&self, record: &backstitch_store::Tenant) -> Result<(), Error> {
        let mut current = locked(&self.settings);
        if current.0 != record.settings {
            let settings = TenantSettings::read(record)?;
            self.runtime
                .set_terms(settings.terms(&self.name, &self.node.options.vault));
            *current = (record.settings.clone(), settings.into());
        }
        Ok(())
    }

    pub(crate) fn settings(&self) -> Arc<TenantSettings> {
        locked(&self.settings).1.clone()
    }

    /// Counts a request towards the tenant's rate. It is open until the permit is dropped.
    pub fn admit_request(&self) -> Result<OwnedSemaphorePermit, Problem> {
        self.limiter
            .admit(self.settings().quotas.request_rate, false)
    }

    /// Starts a run of the workflow's current version, or attaches to the run that has its id.
    pub async fn start(
        &self,
        workflow: &str,
        request: StartRun,
        trace: Option<TraceContext>,
    ) -> Result<String, Problem> {
        id_unless_late(self.launch(workflow, request, trace).await?)
    }

    pub(crate) async fn launch(
        &self,
        workflow: &str,
        request: StartRun,
        trace: Option<TraceContext>,
    ) -> Result<RunHandle, Problem> {
        self.node.check_is_serving()?;
        let StartRun {
            inputs,
            text_inputs,
            context,
            id,
            concurrency,
            fail_at,
        } = request;
        if matches!(id.as_deref(), Some("." | "..")) {
            return Err(Error::Invalid(
                "a run's id cannot be `.` or `..`, which no URL can hold".into(),
            )
            .into());
        }
        let (version, workflow) = self.deployed(workflow).await?;
        if self.runtime.is_past_call_quota()
            && self.row(id.as_deref().unwrap_or_default()).await.is_err()
        {
            return Err(Problem::over_quota(
                "the tenant has more calls than its quotas of calls and memory let run; try again when some have finished",
            ));
        }
        let typed = text_inputs.iter().map(|(name, text)| {
            (
                name.clone(),
                workflow.plan().read_input(name, text).to_exact_value(),
            )
        });
        let mut inputs = inputs.unwrap_or_default();
        inputs.extend(typed);
        let (traceparent, tracestate) = trace.map(|it| (it.parent, it.state)).unzip();
        let start = Start {
            id,
            inputs,
            context: context.unwrap_or_default(),
            limits: self.settings().limits,
            concurrency: concurrency.map(usize::from),
            fail_at: fail_at.into_iter().map(Name::from).collect(),
            traceparent,
            tracestate: tracestate.flatten(),
            deployed_as: Some(version.workflow),
            ..Start::default()
        };
        Ok(self.runtime.start(&workflow, start).await?)
    }

    /// As [`wait`](Self::wait), but a run that ends on this node is not read back from the store.
    pub(crate) async fn wait_for_new(
        &self,
        run: RunHandle,
        wait: Duration,
    ) -> Result<Run, Problem> {
        let (id, began) = (run.id().to_owned(), Instant::now());
        let rest = self.node.stopping.run_until_cancelled(run.wait_locally());
        if !wait.is_zero()
            && let Ok(Some(Some(run))) = tokio::time::timeout(wait, rest).await
        {
            return Ok(run);
        }
        self.wait(&id, wait.saturating_sub(began.elapsed())).await
    }

    /// Gives the payload to the `interrupt` that waits on `correlation_id`.
    pub async fn interrupt(&self, correlation_id: &str, payload: Value) -> Result<String, Problem> {
        self.node.check_is_serving()?;
        match self
            .runtime
            .resume_correlated(
                correlation_id,
                Resume {
                    payload: Some(payload),
                    ..Resume::default()
                },
            )
            .await
        {
            // The run may not have got there yet.
            Err(Error::NotFound(why)) => Err(Problem::not_found(why).retryable()),
            handle => id_unless_late(handle?),
        }
    }

    pub(crate) async fn resume(&self, id: &str, request: ResumeRun) -> Result<String, Problem> {
        self.node.check_is_serving()?;
        let resume = Resume {
            step: request.step,
            payload: request.payload,
            ..Resume::default()
        };
        id_unless_late(self.runtime.resume(id, resume).await?)
    }

    /// The run once it has finished, halted or got stuck, or as it stands when the time is up.
    pub async fn wait(&self, id: &str, wait: Duration) -> Result<Run, Problem> {
        let (node, began) = (&self.node, Instant::now());
        loop {
            let rested = node.activity.rested(&self.name, id);
            let row = self.row(id).await?;
            let left = wait.saturating_sub(began.elapsed());
            if !row.status.is_active() || left.is_zero() || node.stopping.is_cancelled() {
                return Ok(self.runtime.runs().report(&row).await?);
            }
            _ = tokio::time::timeout(left.min(POLL), rested).await;
        }
    }

    pub(crate) async fn row(&self, id: &str) -> Result<RunRow, Problem> {
        Ok(self.runtime.runs().find(id).await?)
    }

    /// Looks at the table of the run's steps, as it is now.
    pub(crate) async fn with_steps<T>(
        &self,
        row: &RunRow,
        look: impl FnOnce(&StepList) -> T,
    ) -> Result<T, Problem> {
        let (history, readers) = (self.runtime.history(), &self.limiter.readers);
        self.step_lists.with(history, readers, row, look).await
    }

    /// The workflow's current version.
    pub(crate) async fn deployed(&self, name: &str) -> Result<(Version, Workflow), Problem> {
        let version = self
            .node
            .store
            .current_version(&self.name, name)
            .await?
            .ok_or_else(|| not_deployed(name))?;
        let workflow = self.runtime.pins().workflow(&version.pin).await?;
        Ok((version, workflow))
    }

    /// Makes the bundle's workflow the current version under `name`.
    pub(crate) async fn deploy(
        &self,
        name: &str,
        bundle: Vec<u8>,
        signature: Option<String>,
    ) -> Result<Deployment, Problem> {
        self.node.check_is_serving()?;
        check_name("workflow", name)?;
        let node = &self.node;
        let bundle = tokio::task::spawn_blocking(|| Bundle::from_bytes(bundle)).await?;
        let mut bundle = bundle.map_err(Error::from)?;
        if let Some(signature) = signature {
            bundle = bundle.with_signature(signature);
        }
        let workflow = self.runtime.loader().load_bundle(&bundle).await?;
        let version = node
            .store
            .deploy(
                &self.name,
                name,
                &self.runtime.pins().pin_of(&workflow).await?,
                crate::now(),
            )
            .await?;
        let version = version
            .ok_or_else(|| Problem::new(StatusCode::UNAUTHORIZED, "the tenant has been removed"))?;
        tracing::info!(
            tenant = &*self.name,
            workflow = name,
            version = version.number,
            digest = &*version.pin,
            "deployed"
        );
        Ok(Deployment {
            warnings: backstitch_core::diagnostic::brief(workflow.warnings())
                .lines()
                .map(String::from)
                .collect(),
            ..(&version).into()
        })
    }

    pub(crate) async fn withdraw(&self, name: &str) -> Result<(), Problem> {
        let was_deployed = self.node.store.withdraw(&self.name, name).await?;
        was_deployed.then_some(()).ok_or_else(|| not_deployed(name))
    }
}

fn id_unless_late(handle: RunHandle) -> Result<String, Problem> {
    match handle.refusal() {
        Some(why) => Err(Error::Refused(format!(
            "the payload came too late, since a timer was due: {why}"
        ))
        .into()),
        None => Ok(handle.id().into()),
    }
}

fn not_deployed(name: &str) -> Problem {
    Problem::not_found(format!(
        "no workflow is deployed as `{name}`; deploy it with `backstitch deploy`"
    ))
}
