use std::num::NonZeroUsize;
use std::path::PathBuf;

use anyhow::Result;
use backstitch::{Start, Workflow};
use clap::Args;
use serde_json::{Map, Value};

use crate::data::{as_map, read_file, read_json, split_input};
use crate::exit::Exit;
use crate::flags::{Global, GrantFlags, HaltFlags, LimitFlags, Reporting, TrustFlags};
use crate::follow::Goal;
use crate::session::Session;

/// Run a workflow, and print its result as JSON
#[derive(Args)]
#[command(
    after_help = "Example:\n  backstitch run checkout.yaml -i sku=A1 -i quantity=2 --allow-http https://shop.example.com"
)]
pub struct Run {
    /// The workflow: a file, a bundle or oci://…
    file: PathBuf,
    #[command(flatten)]
    given: InputFlags,
    /// An idempotency key: the same id, workflow and inputs attach to that run
    #[arg(long)]
    id: Option<String>,
    #[command(flatten)]
    reporting: Reporting,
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
    /// `read` makes a value of the text that was given for an input.
    pub fn inputs(&self, read: impl Fn(&str, &str) -> Value) -> Result<Map<String, Value>> {
        let mut inputs = as_map(
            "--inputs",
            self.inputs
                .as_deref()
                .map(read_file)
                .transpose()?
                .unwrap_or_default(),
        )?;
        for input in &self.input {
            let (name, text) = split_input(input)?;
            inputs.insert(name.into(), read(name, text));
        }
        Ok(inputs)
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

impl Run {
    pub async fn run(self, global: &Global) -> Result<Exit> {
        let session = Session::with(global, self.trust.builder().store(global.store()?)).await?;
        let workflow = session.engine.load(&self.file).await?;
        let start = self.start(&workflow)?;
        session
            .progress
            .write_events(self.reporting.events.as_deref(), false)?;
        self.id
            .iter()
            .for_each(|id| session.progress.set_subject(id));
        session
            .follow(
                Goal::Result,
                self.reporting.json,
                session.engine.start(&workflow, start),
            )
            .await
    }

    fn start(&self, workflow: &Workflow) -> Result<Start> {
        let start = Start::new()
            .inputs(
                self.given
                    .inputs(|name, text| workflow.read_input(name, text))?,
            )
            .context(self.given.context()?)
            .grants(self.grants.grants()?)
            .limits(self.limits.limits())
            .halting(self.halting.halting());
        let concurrency = if self.sequential {
            Some(1)
        } else {
            self.concurrency.map(usize::from)
        };
        let start = concurrency.into_iter().fold(start, Start::concurrency);
        let start = self.id.iter().fold(start, Start::id);
        Ok(self
            .fail_at
            .iter()
            .fold(start, |start, path| start.fail_at(path)))
    }
}
