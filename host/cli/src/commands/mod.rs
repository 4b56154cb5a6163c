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

use crate::exit::Exit;
use crate::flags::GlobalFlags;

#[derive(clap::Subcommand)]
pub enum Subcommand {
    Run(run::RunCommand),
    Check(check::CheckCommand),
    Graph(graph::GraphCommand),
    Resume(resume::ResumeCommand),
    Undo(stop::UndoCommand),
    Cancel(stop::CancelCommand),
    Runs(runs::RunsCommand),
    Show(show::ShowCommand),
    Prune(prune::PruneCommand),
    Backup(backup::BackupCommand),
    Migrate(migrate::MigrateCommand),
    New(new::NewCommand),
    Build(build::BuildCommand),
    Inspect(inspect::InspectCommand),
    Pack(pack::PackCommand),
    Keygen(signing::KeygenCommand),
    Sign(signing::SignCommand),
    Verify(signing::VerifyCommand),
    Push(registry::PushCommand),
    Pull(registry::PullCommand),
    Test(test::TestCommand),
    Drill(drill::DrillCommand),
    Tenant(tenant::TenantCommand),
    Targets(targets::TargetsCommand),
    Token(token::TokenCommand),
    Serve(serve::ServeCommand),
    Deploy(deploy::DeployCommand),
    Compile(serve::CompileCommand),
    Schema(reference::SchemaCommand),
    Wit(reference::WitCommand),
    Completions(reference::CompletionsCommand),
}

impl Subcommand {
    pub async fn run(self, global: &GlobalFlags) -> Result<Exit> {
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
