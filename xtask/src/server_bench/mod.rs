//! `cargo xtask bench-server`: what a busy tenant costs a quiet one, and what waiting runs cost.

mod fixture;
mod neighbour;
mod waiting;

use std::path::Path;

use anyhow::{Result, bail};

/// Fails if a target is missed.
pub fn run(name: &str, binary: &str) -> Result<()> {
    let bench = match name {
        "neighbour" => neighbour::run,
        "waiting" => waiting::run,
        _ => bail!("there is no benchmark `{name}`; there are neighbour and waiting"),
    };
    bench(&fixture::Fixture::new(Path::new(binary))?)
}
