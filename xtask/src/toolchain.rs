//! Finds or installs a compiler for WebAssembly, and builds components with it.

use std::ffi::OsString;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result};
use serde_json::Value;

use crate::shell::{cargo, command, read, root, run};

const TARGET: &str = "wasm32-wasip2";

pub struct Toolchain {
    rustc: OsString,
    target_dir: PathBuf,
    /// Folders of this machine, and what components call them instead.
    remapped: Vec<(String, &'static str)>,
    /// Keeps other checkouts out of `target_dir`.
    _lock: File,
}

impl Toolchain {
    pub fn install() -> Result<Self> {
        let rustc = compiler()?;
        let target_dir = std::env::var_os("BACKSTITCH_GUEST_TARGET_DIR");
        let target_dir = root().join(target_dir.unwrap_or("target/guests".into()));
        fs::create_dir_all(&target_dir)?;
        let lock = File::create(target_dir.join("xtask.lock"))?;
        lock.lock()?;
        let toolchain = Self {
            remapped: local_folders(&rustc)?,
            rustc,
            target_dir,
            _lock: lock,
        };
        toolchain.forget_other_checkouts()?;
        Ok(toolchain)
    }

    /// Checkouts may share the build folder, but cargo tells their own packages apart by
    /// timestamp alone, and would hand one checkout's build to another.
    fn forget_other_checkouts(&self) -> Result<()> {
        let stamp = self.target_dir.join("checkout");
        let checkout = root().as_os_str().as_encoded_bytes();
        if fs::read(&stamp).is_ok_and(|last| last != checkout) {
            run(&mut self.cargo("clean --quiet --workspace"))?;
        }
        Ok(fs::write(stamp, checkout)?)
    }

    /// Makes any cargo that `command` starts use this compiler and this build folder.
    pub fn configure(&self, command: &mut Command) {
        let remap = |(from, to): &(String, _)| format!("--remap-path-prefix={from}={to}");
        let flags: Vec<_> = self.remapped.iter().map(remap).collect();
        command
            .env("RUSTC", &self.rustc)
            .env("CARGO_TARGET_DIR", &self.target_dir)
            .env("CARGO_ENCODED_RUSTFLAGS", flags.join("\x1f"));
    }

    fn cargo(&self, args: &str) -> Command {
        let mut cargo = cargo(args);
        self.configure(cargo.args(["--profile", "plugin", "--target", TARGET]));
        cargo
    }

    /// Builds the package in `folder` as a component.
    pub fn build(&self, folder: &Path) -> Result<Vec<u8>> {
        // Asking for the one crate type keeps link-time optimisation on for a package that is
        // also a library.
        let mut cargo =
            self.cargo("rustc --lib --crate-type cdylib --message-format json-render-diagnostics");
        let messages = read(cargo.arg("--manifest-path").arg(folder.join("Cargo.toml")))?;
        let built = messages.lines().rev().find_map(artifact);
        let mut component = fs::read(built.context("cargo built no .wasm file")?)?;
        // No flag reaches the paths in a standard library that was compiled on this machine.
        for (from, to) in self.remapped.iter().rev() {
            overwrite(&mut component, from, to);
        }
        Ok(component)
    }

    /// A local folder, or a registry's name, that occurs in `component`.
    pub fn leak(&self, component: &[u8]) -> Option<String> {
        let text = String::from_utf8_lossy(component);
        let folders = std::env::home_dir().into_iter().chain([root().into()]);
        folders
            .filter(|folder| folder.parent().is_some())
            .map(|folder| format!("{}/", folder.display()))
            .chain(["registry/src/".into()])
            .find(|folder| text.contains(folder))
    }
}

/// Uses the target if it is installed, else adds it with rustup, else assembles Debian's.
fn compiler() -> Result<OsString> {
    let rustc = std::env::var_os("RUSTC").unwrap_or("rustc".into());
    let has_target = || -> Result<bool> {
        let folder = read(command(&rustc, "--print target-libdir --target").arg(TARGET))?;
        Ok(Path::new(&folder).is_dir())
    };
    if has_target()? {
        return Ok(rustc);
    }
    let script = root().join("xtask/debian-wasip2.sh");
    // Once the script has been needed, rustup would only fail again.
    let is_assembled = run(&mut command(&script, "--ready")).is_ok();
    if !is_assembled && run(command("rustup", "target add").arg(TARGET)).is_ok() && has_target()? {
        return Ok(rustc);
    }
    let cure = format!("install Rust's {TARGET} target, or set RUSTC to a compiler that has it");
    Ok(read(&mut command(&script, "")).context(cure)?.into())
}

/// The more specific folders come later, since the compiler takes the last match.
/// The workspace is not among them: cargo names its files by relative paths.
fn local_folders(rustc: &OsString) -> Result<Vec<(String, &'static str)>> {
    let home = std::env::home_dir().map(|home| home.join(".cargo"));
    let home = std::env::var_os("CARGO_HOME").map(PathBuf::from).or(home);
    let home = home.context("cannot find cargo's folder; set CARGO_HOME")?;
    let sysroot = read(&mut command(rustc, "--print sysroot"))?;
    let mut folders = vec![(sysroot, "/rust"), (home.display().to_string(), "/cargo")];
    // A registry's folder is named after its host. Building xtask has made it.
    let registries = fs::read_dir(home.join("registry/src"))
        .into_iter()
        .flatten();
    let mut registries: Vec<_> = registries.flatten().map(|entry| entry.path()).collect();
    registries.sort();
    let remap = |folder: &PathBuf| (folder.display().to_string(), "/crates");
    folders.extend(registries.iter().map(remap));
    Ok(folders)
}

/// The component that one of cargo's JSON messages says it built.
fn artifact(message: &str) -> Option<String> {
    let message: Value = serde_json::from_str(message).ok()?;
    let files = message["filenames"].as_array()?;
    let mut files = files.iter().filter_map(Value::as_str);
    files.find(|file| file.ends_with(".wasm")).map(String::from)
}

/// Replaces the folder `from` by `to`, padded with slashes so that nothing in `bytes` moves.
/// A name as short as `/usr` gives nothing away, and might be a plugin's own data.
fn overwrite(bytes: &mut [u8], from: &str, to: &str) {
    if from.len() <= to.len() {
        return;
    }
    let from = format!("{from}/");
    let to = format!("{to:/<width$}", width = from.len());
    for start in 0..bytes.len() {
        if bytes[start..].starts_with(from.as_bytes()) {
            bytes[start..][..to.len()].copy_from_slice(to.as_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_folder_is_overwritten_in_place() {
        let mut bytes = *b"\0/home/ada/a.rs /home/adam/b.rs";
        super::overwrite(&mut bytes, "/home/ada", "/rust");
        assert_eq!(&bytes, b"\0/rust/////a.rs /home/adam/b.rs");
    }
}
