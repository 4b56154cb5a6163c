//! Installs the system packages that the tests need.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};

use crate::shell::{command, read, run};

/// Installs the Debian package of each `(program, package)` whose program is missing. A program is
/// a name on `PATH`, or an absolute path.
pub fn install(wanted: &[(&str, &str)]) -> Result<()> {
    let missing = wanted.iter().filter(|(program, _)| !exists(program));
    let (programs, packages): (Vec<_>, Vec<_>) = missing.copied().unzip();
    if packages.is_empty() {
        return Ok(());
    }
    ensure!(
        exists("apt-get"),
        "the tests need {}; install them with this system's package manager (Debian's packages are {})",
        programs.join(", "),
        packages.join(", ")
    );
    run(&mut apt_get("update")?)?;
    run(apt_get("install --yes --no-install-recommends")?.args(packages))
}

fn exists(program: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    // Debian keeps PostgreSQL's programs off `PATH`, in a folder for each version.
    let versions = std::fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let mut folders = std::env::split_paths(&path)
        .chain(versions.map(|version| version.path().join("bin")))
        // Where nginx is, which only root has on `PATH`.
        .chain(["/usr/sbin".into()]);
    Path::new(program).is_absolute() && Path::new(program).exists()
        || folders.any(|folder| folder.join(program).is_file())
}

fn apt_get(args: &str) -> Result<Command> {
    let line = format!("DEBIAN_FRONTEND=noninteractive apt-get {args}");
    Ok(match read(&mut command("id", "-u"))?.as_str() {
        "0" => command("env", &line),
        _ => command("sudo", &format!("env {line}")),
    })
}
