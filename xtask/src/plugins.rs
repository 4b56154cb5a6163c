//! Builds components, and checks that the committed ones match their source.

use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::digest::{Workspace, record};
use crate::shell::root;
use crate::toolchain::Toolchain;

struct Plugin {
    name: String,
    package: PathBuf,
    /// Where the component goes. The record of what it was built from goes beside it.
    component: PathBuf,
    /// For an example, where its workflow looks for the component.
    copy: Option<PathBuf>,
    is_committed: bool,
}

impl Plugin {
    fn record(&self) -> PathBuf {
        self.component.with_extension("digest")
    }

    fn is_current(&self, workspace: &Workspace) -> Result<bool> {
        let component = fs::read(&self.component).unwrap_or_default();
        let recorded = fs::read_to_string(self.record()).unwrap_or_default();
        let expected = record(&workspace.source(&self.package)?, &component);
        let is_copied = |copy| fs::read(copy).is_ok_and(|copy| copy == component);
        Ok(recorded.lines().eq(expected.lines()) && self.copy.iter().all(is_copied))
    }
}

/// The Rust packages at `plugins/*`, `tests/plugins/*` and `examples/*/plugin`.
fn all() -> Result<Vec<Plugin>> {
    let mut plugins = Vec::new();
    for parent in ["plugins", "tests/plugins", "examples"] {
        for entry in fs::read_dir(root().join(parent)).into_iter().flatten() {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().into_owned();
            let destination = match (parent, &*name) {
                ("plugins", "expression") => "host/sandbox/components",
                ("plugins", _) => "host/runtime/components",
                _ => "target/plugins",
            };
            let folder = entry.path();
            let (package, copy) = match parent {
                "examples" => (folder.join("plugin"), Some(folder.join("plugin.wasm"))),
                _ => (folder, None),
            };
            if package.join("Cargo.toml").is_file() {
                plugins.push(Plugin {
                    component: root().join(format!("{destination}/{name}.wasm")),
                    is_committed: parent == "plugins",
                    name,
                    package,
                    copy,
                });
            }
        }
    }
    plugins.sort_by(|a, b| a.name.cmp(&b.name));
    Ok(plugins)
}

/// The named plugins, or all of them.
fn select(names: &[&str]) -> Result<Vec<Plugin>> {
    let mut plugins = all()?;
    let known: Vec<&str> = plugins.iter().map(|plugin| &*plugin.name).collect();
    if let Some(unknown) = names.iter().find(|name| !known.contains(name)) {
        let known = known.join(", ");
        bail!("there is no plugin `{unknown}`; there are {known}");
    }
    plugins.retain(|plugin| names.is_empty() || names.contains(&&*plugin.name));
    Ok(plugins)
}

fn stale(plugins: impl IntoIterator<Item = Plugin>, workspace: &Workspace) -> Result<Vec<Plugin>> {
    let mut stale = Vec::new();
    for plugin in plugins {
        if !plugin.is_current(workspace)? {
            stale.push(plugin);
        }
    }
    Ok(stale)
}

/// Builds those whose source has changed. Another compiler gives other bytes, so building the
/// rest would only make noise in the history.
pub fn refresh(names: &[&str]) -> Result<()> {
    let workspace = Workspace::load()?;
    build(&stale(select(names)?, &workspace)?, &workspace)
}

pub fn rebuild(names: &[&str]) -> Result<()> {
    build(&select(names)?, &Workspace::load()?)
}

pub fn check() -> Result<()> {
    let committed = all()?.into_iter().filter(|plugin| plugin.is_committed);
    let stale = stale(committed, &Workspace::load()?)?;
    let names: Vec<_> = stale.into_iter().map(|plugin| plugin.name).collect();
    ensure!(
        names.is_empty(),
        "committed components do not match their source; run `cargo xtask plugins {}`",
        names.join(" ")
    );
    Ok(())
}

fn build(plugins: &[Plugin], workspace: &Workspace) -> Result<()> {
    if plugins.is_empty() {
        return Ok(());
    }
    let toolchain = Toolchain::install()?;
    for plugin in plugins {
        // Taken first, so that an edit made during the build leaves the component stale.
        let source = workspace.source(&plugin.package)?;
        let component = toolchain.build(&plugin.package)?;
        if let Some(leak) = toolchain.leak(&component).filter(|_| plugin.is_committed) {
            bail!("{}.wasm would hold the local path {leak}", plugin.name);
        }
        for path in plugin.copy.iter().chain([&plugin.component]) {
            write(path, &component)?;
        }
        write(&plugin.record(), record(&source, &component).as_bytes())?;
        let path = plugin.component.strip_prefix(root())?;
        eprintln!("{} ({} kB)", path.display(), component.len() / 1000);
    }
    Ok(())
}

/// Leaves an unchanged file alone, so that cargo does not rebuild the crate that embeds it.
fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    if fs::read(path).is_ok_and(|old| old == bytes) {
        return Ok(());
    }
    fs::create_dir_all(path.parent().context("an output has a folder")?)?;
    fs::write(path, bytes).with_context(|| format!("cannot write {}", path.display()))
}
