//! The subcommands, a file for each job.

mod check;
mod graph;
mod inspect;
mod prune;
mod reference;
mod resume;
mod run;
mod runs;
mod show;
mod stop;

use anyhow::Result;
use clap::Subcommand;

use crate::exit::Exit;
use crate::flags::Global;

#[derive(Subcommand)]
pub enum Command {
    Run(run::Run),
    Check(check::Check),
    Graph(graph::Graph),
    Resume(resume::Resume),
    Undo(stop::Undo),
    Cancel(stop::Cancel),
    Runs(runs::Runs),
    Show(show::Show),
    Prune(prune::Prune),
    Inspect(inspect::Inspect),
    Schema(reference::Schema),
    Wit(reference::Wit),
    Completions(reference::Completions),
}

impl Command {
    pub async fn run(self, global: &Global) -> Result<Exit> {
        match self {
            Self::Run(command) => command.run(global).await,
            Self::Check(command) => command.run(global).await,
            Self::Graph(command) => command.run(global).await,
            Self::Resume(command) => command.run(global).await,
            Self::Undo(command) => command.run(global).await,
            Self::Cancel(command) => command.run(global).await,
            Self::Runs(command) => command.run(global).await,
            Self::Show(command) => command.run(global).await,
            Self::Prune(command) => command.run(global).await,
            Self::Inspect(command) => command.run(global).await,
            Self::Schema(command) => command.run(),
            Self::Wit(command) => command.run(),
            Self::Completions(command) => command.run(),
        }
    }
}
