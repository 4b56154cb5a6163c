//! What `cargo xtask test` does.

use std::time::Instant;

use anyhow::{Context, Result, bail};

use crate::shell::{cargo, command, run as execute};
use crate::{languages, packages, plugins};

type Stage = (&'static str, fn() -> Result<()>);

/// In order: the quick ones first, so that a mistake is reported in seconds. A stage installs
/// the tools that it needs.
const STAGES: &[Stage] = &[
    ("components", plugins::check),
    ("format", format),
    ("shell", shell),
    ("layout", layout),
    ("plugins", || plugins::refresh(&[])),
    ("clippy", clippy),
    ("tools", || packages::install(TOOLS)),
    ("rust", rust),
    ("sdks", languages::sdks),
    ("conformance", languages::conformance),
    ("projects", languages::projects),
    ("dashboard", languages::dashboard),
];

/// The programs that the Rust tests run, each with its Debian package.
const TOOLS: &[(&str, &str)] = &[
    ("docker-registry", "docker-registry"),
    ("faketime", "faketime"),
    ("initdb", "postgresql"),
    ("/usr/share/zoneinfo/Europe/London", "tzdata"),
    ("minisign", "minisign"),
    ("nginx", "nginx"),
    ("openssl", "openssl"),
    ("pgbouncer", "pgbouncer"),
    ("promtool", "prometheus"),
    ("skopeo", "skopeo"),
];

pub fn names() -> String {
    STAGES
        .iter()
        .map(|(name, _)| *name)
        .collect::<Vec<_>>()
        .join(", ")
}

/// Runs the named stages, or all of them.
pub fn run(wanted: &[&str]) -> Result<()> {
    if let Some(unknown) = wanted
        .iter()
        .find(|name| STAGES.iter().all(|it| it.0 != **name))
    {
        bail!("there is no stage `{unknown}`; there are {}", names());
    }
    for (name, stage) in STAGES
        .iter()
        .filter(|it| wanted.is_empty() || wanted.contains(&it.0))
    {
        eprintln!("==> {name}");
        let start = Instant::now();
        stage().with_context(|| format!("repeat this stage with `cargo xtask test {name}`"))?;
        eprintln!("==> {name} passed in {:.0?}", start.elapsed());
    }
    Ok(())
}

fn format() -> Result<()> {
    install_component("fmt", "rustfmt")?;
    execute(&mut cargo("fmt --all --check"))
}

fn shell() -> Result<()> {
    packages::install(&[("shellcheck", "shellcheck")])?;
    execute(&mut command(
        "shellcheck",
        ".ci/run examples/checkout/run.sh xtask/debian-wasip2.sh",
    ))
}

fn layout() -> Result<()> {
    execute(&mut cargo("test --package backstitch-layout"))
}

fn clippy() -> Result<()> {
    install_component("clippy", "clippy")?;
    execute(&mut cargo(
        "clippy --workspace --all-targets --features backstitch-sdk/lint -- -D warnings",
    ))
}

fn rust() -> Result<()> {
    execute(&mut cargo("test --workspace --no-fail-fast"))
}

fn install_component(subcommand: &str, component: &str) -> Result<()> {
    if cargo(subcommand)
        .arg("--version")
        .output()?
        .status
        .success()
    {
        return Ok(());
    }
    execute(command("rustup", "component add").arg(component))
}
