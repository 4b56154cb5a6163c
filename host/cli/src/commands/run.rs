use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::{Result, ensure};
use backstitch_runtime::{Grants, Limits, Start, Workflow};
use backstitch_server::wire::StartRun;
use clap::Args;
use serde_json::{Map, Value};

use crate::data::{as_map, read_file, read_json, split_input};
use crate::exit::Exit;
use crate::flags::{GlobalFlags, GrantFlags, HaltFlags, LimitFlags, ReportFlags, TrustFlags};
use crate::follow::Goal;
use crate::remote::{Remote, ServerFlag};
use crate::session::Session;

/// Run a workflow, and print its result as JSON
#[derive(Args)]
#[command(
    after_help = "Example:\n  backstitch run checkout.yaml -i sku=A1 -i quantity=2 --allow-http https://shop.example.com"
)]
pub struct RunCommand {
    /// The workflow: a file, a bundle or oci://…; with --server that is deployed first, or give a deployed name
    file: PathBuf,
    #[command(flatten)]
    given: InputFlags,
    /// An idempotency key: the same id, workflow and inputs attach to that run
    #[arg(long)]
    id: Option<String>,
    #[command(flatten)]
    reporting: ReportFlags,
    /// The most plugin calls in progress, in place of the workflow's `concurrency`
    #[arg(long, value_name = "N")]
    concurrency: Option<NonZeroUsize>,
    /// One call at a time
    #[arg(long, conflicts_with = "concurrency")]
    sequential: bool,
    /// Make this step fail instead of running, to rehearse a rollback
    #[arg(long, value_name = "PATH")]
    fail_at: Vec<String>,
    #[command(flatten)]
    trust: TrustFlags,
    #[command(flatten)]
    server: ServerFlag,
    #[command(flatten)]
    halting: HaltFlags,
    #[command(flatten)]
    grants: GrantFlags,
    #[command(flatten)]
    limits: LimitFlags,
}

/// What a run is given.
#[derive(Args)]
pub struct InputFlags {
    /// An input, read as its declared type
    #[arg(short, long, value_name = "NAME=VALUE")]
    input: Vec<String>,
    /// A YAML or JSON file of inputs, or `-` for standard input; -i comes on top
    #[arg(long, value_name = "FILE|-")]
    inputs: Option<PathBuf>,
    /// A map that every step can read, over the workflow's own `context`
    #[arg(long, value_name = "JSON|@FILE")]
    context: Option<String>,
}

impl InputFlags {
    pub fn inputs(&self, workflow: &Workflow, limits: &LimitFlags) -> Result<Map<String, Value>> {
        let mut inputs = self.file_inputs(limits)?;
        for input in &self.input {
            let (name, text) = split_input(input)?;
            inputs.insert(
                name.into(),
                workflow.plan().read_input(name, text).to_exact_value(),
            );
        }
        Ok(inputs)
    }

    fn file_inputs(&self, limits: &LimitFlags) -> Result<Map<String, Value>> {
        as_map(
            "--inputs",
            self.inputs
                .as_deref()
                .map(|path| read_file(path, limits.max_value()))
                .transpose()?
                .unwrap_or_default(),
        )
    }

    pub fn context(&self) -> Result<Map<String, Value>> {
        as_map(
            "--context",
            self.context
                .as_deref()
                .map(|text| read_json("--context", text))
                .transpose()?
                .unwrap_or_default(),
        )
    }
}

impl RunCommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
        if let Some(remote) = self.server.connect(global)? {
            return self.run_on(&remote).await;
        }
        let session = Session::with_store(global, self.trust.settings()).await?;
        let workflow = session.load(&self.file).await?;
        let start = self.start(&workflow)?;
        session
            .progress
            .write_events(self.reporting.events.as_deref(), false)?;
        if let Some(id) = &self.id {
            session.progress.set_main_run(id);
        }
        session
            .follow(
                Goal::Result,
                self.reporting.json,
                session.runtime.start(&workflow, start),
            )
            .await
    }

    async fn run_on(self, remote: &Remote) -> Result<Exit> {
        self.halting.refuse_on_server()?;
        ensure!(
            self.grants.grants()? == Grants::new() && self.limits.limits() == Limits::new(),
            "on a server, grants and limits are the tenant's; its operator gives them with `backstitch tenant set`"
        );
        let texts = self
            .given
            .input
            .iter()
            .map(|input| split_input(input).map(|(name, text)| (name.into(), text.into())));
        let request = StartRun {
            inputs: Some(self.given.file_inputs(&self.limits)?),
            text_inputs: texts.collect::<Result<_>>()?,
            context: Some(self.given.context()?),
            concurrency: self.concurrency(),
            id: self.id,
            fail_at: self.fail_at,
        };
        let name = match self
            .file
            .to_str()
            .filter(|name| !self.file.is_file() && !name.contains('/'))
        {
            Some(name) if self.trust.is_given() => anyhow::bail!(
                "--trust checks a bundle as it is sent, and `{name}` is already deployed; give the bundle, or have the operator start `serve` with --trust"
            ),
            Some(name) => name.into(),
            None => remote.deploy(&self.file, None, &self.trust).await?.name,
        };
        remote
            .follow(
                Goal::Result,
                &self.reporting,
                &["workflows", &name, "runs"],
                &request,
            )
            .await
    }

    fn concurrency(&self) -> Option<NonZeroUsize> {
        match self.sequential {
            true => Some(NonZeroUsize::MIN),
            false => self.concurrency,
        }
    }

    fn start(&self, workflow: &Workflow) -> Result<Start> {
        Ok(Start {
            id: self.id.clone(),
            inputs: self.given.inputs(workflow, &self.limits)?,
            context: self.given.context()?,
            grants: self.grants.grants()?,
            limits: self.limits.limits(),
            concurrency: self.concurrency().map(usize::from),
            fail_at: self
                .fail_at
                .iter()
                .map(|path| path.as_str().into())
                .collect(),
            options: self.halting.options(),
            ..Start::default()
        })
    }
}
