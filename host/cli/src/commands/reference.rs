//! Commands that print what other tools need.

use anyhow::Result;
use clap::{Args, CommandFactory};
use clap_complete::Shell;

use crate::exit::Exit;
use crate::output::print;

/// Print the JSON Schema of workflow files, for editors
#[derive(Args)]
#[command(
    after_help = "Example:\n  backstitch schema > workflow.schema.json\n\n\
    Then begin a workflow with:\n  # yaml-language-server: $schema=workflow.schema.json"
)]
pub struct SchemaCommand;

impl SchemaCommand {
    pub fn run(self) -> Result<Exit> {
        print(format!("{:#}", backstitch_core::json_schema())).map(|()| Exit::Done)
    }
}

/// Print the interface that plugins implement
#[derive(Args)]
#[command(after_help = "Example:\n  backstitch wit > plugin.wit")]
pub struct WitCommand;

impl WitCommand {
    pub fn run(self) -> Result<Exit> {
        print(include_str!("../../wit/plugin.wit").trim_end()).map(|()| Exit::Done)
    }
}

/// Print a script that completes this command in a shell
#[derive(Args)]
#[command(after_help = "Example:\n  source <(backstitch completions bash)")]
pub struct CompletionsCommand {
    /// The shell
    shell: Shell,
}

impl CompletionsCommand {
    pub fn run(self) -> Result<Exit> {
        let mut script = Vec::new();
        clap_complete::generate(
            self.shell,
            &mut crate::Cli::command(),
            "backstitch",
            &mut script,
        );
        print(String::from_utf8(script)?.trim_end()).map(|()| Exit::Done)
    }
}
