//! `cargo xtask bench` builds this and what it needs. docs/performance.md has the method.

mod command;
mod figures;
mod library;
mod limits;
mod long_runs;
mod peers;
mod server;
mod targets;
mod workloads;

use std::path::{Path, PathBuf};

use anyhow::{Result, bail};
use figures::Figures;

/// As in the command.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SECTIONS: [&str; 8] = [
    "limits", "memory", "sqlite", "server", "postgres", "scale", "calls", "command",
];

/// Too slow to be run unless they are asked for.
const SLOW_SECTIONS: [&str; 2] = ["pipeline", "history"];

fn repository() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/../.."))
}

fn kit() -> PathBuf {
    repository().join("target/plugins/kit.wasm")
}

/// On the disk that the repository is on, since the system's temporary folder may be in memory.
fn scratch() -> Result<tempfile::TempDir> {
    Ok(tempfile::tempdir_in(repository().join("target"))?)
}

async fn measure(section: &str, figures: &mut Figures) -> Result<()> {
    match section {
        "limits" => limits::measure(figures).await,
        "memory" => library::memory(figures).await,
        "sqlite" => library::sqlite(figures).await,
        "postgres" => peers::dbos::compare(figures).await,
        "scale" => library::scale(figures).await,
        "calls" => library::calls(figures).await,
        "server" => peers::restate::measure(figures),
        "command" => command::hello(figures),
        "pipeline" => command::pipeline(figures),
        "history" => long_runs::measure(figures).await,
        _ => bail!(
            "there is no section `{section}`; there are {}, {}",
            SECTIONS.join(", "),
            SLOW_SECTIONS.join(", ")
        ),
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let wanted: Vec<_> = std::env::args().skip(1).collect();
    let mut figures = Figures::default();
    if wanted == [peers::restate::ISOLATED] {
        return peers::restate::measure_isolated(figures).await;
    }
    for section in if wanted.is_empty() {
        SECTIONS.map(Into::into).into()
    } else {
        wanted
    } {
        eprintln!("==> {section}");
        measure(&section, &mut figures).await?;
    }
    println!("{figures}\n{}", targets::table(&figures));
    Ok(())
}
