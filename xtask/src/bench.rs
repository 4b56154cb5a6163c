//! What `cargo xtask bench` does.

use std::fs;

use anyhow::Result;

use crate::shell::{cargo, command, root, run};
use crate::{languages, packages, plugins};

const SYSTEM: &[(&str, &str)] = &[
    ("/usr/bin/time", "time"),
    ("/usr/sbin/ip", "iproute2"),
    ("initdb", "postgresql"),
    ("npm", "npm"),
    ("python3", "python3-venv"),
];

/// The SDK is the last that runs on Node 20.
const NPM: &str = "@restatedev/restate-server@1.8.1 @restatedev/restate-sdk@1.14.5";
const PYPI: &str = "dbos==3.9.0";

/// Measures the named sections, or all of them.
pub fn run_sections(sections: &[&str]) -> Result<()> {
    let wants = |section| sections.is_empty() || sections.contains(&section);
    packages::install(SYSTEM)?;
    plugins::refresh(&["kit"])?;
    if wants("server") || wants("postgres") {
        install_peers()?;
    }
    run(&mut cargo(
        "build --release --package backstitch-cli --package bench",
    ))?;
    if wants("calls") {
        languages::build_conformance_plugins(root().join("target/release/backstitch"))?;
    }
    run(command(root().join("target/release/bench"), "").args(sections))
}

pub fn install_peers() -> Result<()> {
    let (stamp, wanted) = (
        root().join("target/peers/installed"),
        format!("{PYPI}\n{NPM}"),
    );
    if fs::read_to_string(&stamp).is_ok_and(|installed| installed == wanted) {
        return Ok(());
    }
    run(&mut command(
        "python3",
        "-m venv --clear target/peers/python",
    ))?;
    run(&mut command(
        "target/peers/python/bin/python",
        &format!("-m pip install --quiet {PYPI}"),
    ))?;
    // One of their install scripts reports each installation.
    run(&mut command(
        "npm",
        &format!("install --ignore-scripts --no-audit --no-fund --prefix target/peers/js {NPM}"),
    ))?;
    Ok(fs::write(stamp, wanted)?)
}
