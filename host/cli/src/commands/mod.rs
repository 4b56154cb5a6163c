//! The subcommands, a file for each job.

mod backup;
mod build;
mod check;
mod deploy;
mod drill;
mod graph;
mod inspect;
mod migrate;
mod new;
mod pack;
mod prune;
mod reference;
mod registry;
mod resume;
mod run;
mod runs;
mod serve;
mod show;
mod signing;
mod stop;
mod targets;
mod tenant;
mod test;
mod token;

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
    Backup(backup::Backup),
    Migrate(migrate::Migrate),
    New(new::New),
    Build(build::Build),
    Inspect(inspect::Inspect),
    Pack(pack::Pack),
    Keygen(signing::Keygen),
    Sign(signing::Sign),
    Verify(signing::Verify),
    Push(registry::Push),
    Pull(registry::Pull),
    Test(test::Test),
    Drill(drill::Drill),
    Tenant(tenant::Tenant),
    Targets(targets::Targets),
    Token(token::Token),
    Serve(serve::Serve),
    Deploy(deploy::Deploy),
    Compile(serve::Compile),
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
            Self::Backup(command) => command.run(global),
            Self::Migrate(command) => command.run(global).await,
            Self::Prune(command) => command.run(global).await,
            Self::New(command) => command.run(global),
            Self::Build(command) => command.run(global),
            Self::Inspect(command) => command.run(global).await,
            Self::Pack(command) => command.run(global).await,
            Self::Keygen(command) => command.run(global),
            Self::Sign(command) => command.run(global),
            Self::Verify(command) => command.run(global).await,
            Self::Push(command) => command.run().await,
            Self::Pull(command) => command.run(global).await,
            Self::Test(command) => command.run(global).await,
            Self::Drill(command) => command.run(global).await,
            Self::Tenant(command) => command.run(global).await,
            Self::Targets(command) => command.run(global).await,
            Self::Token(command) => command.run(global).await,
            Self::Serve(command) => command.run(global).await,
            Self::Deploy(command) => command.run(global).await,
            Self::Compile(command) => command.run().await,
            Self::Schema(command) => command.run(),
            Self::Wit(command) => command.run(),
            Self::Completions(command) => command.run(),
        }
    }
}
