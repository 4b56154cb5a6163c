//! The `backstitch` command. Data goes to stdout, and everything else to stderr.

mod commands;
mod data;
mod exit;
mod flags;
mod follow;
mod output;
mod progress;
mod remote;
mod session;

use std::process::ExitCode;

use clap::Parser;

/// A step makes many small allocations, which another thread frees.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs sagas: workflows of sandboxed WebAssembly steps that are undone when one fails.
#[derive(Parser)]
#[command(name = "backstitch", bin_name = "backstitch", version, max_term_width = 110, after_help = exit::HELP)]
struct Cli {
    #[command(subcommand)]
    command: commands::Subcommand,
    #[command(flatten)]
    global: flags::GlobalFlags,
}

fn main() -> ExitCode {
    let Cli { command, global } = Cli::parse();
    let outcome = tokio::runtime::Runtime::new()
        .map_err(Into::into)
        .and_then(|runtime| {
            let outcome = runtime.block_on(command.run(&global));
            // Long enough for the store to close. A plugin that is stuck in a system call is left behind.
            runtime.shutdown_timeout(std::time::Duration::from_secs(2));
            outcome
        });
    outcome.unwrap_or_else(|error| exit::report(&error)).into()
}
