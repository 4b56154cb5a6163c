//! Digests of what a component is built from: its package, the packages it reaches by path, the
//! versions and features they ask for, and the build profile. Tests and timestamps do not count.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use serde_json::Value;
use sha2::{Digest, Sha256};

use crate::shell::{cargo, read, root};

/// The parts of a package that reach the compiler.
const SOURCES: [&str; 3] = ["build.rs", "src", "wit"];

pub struct Workspace {
    /// From `cargo metadata`.
    packages: Vec<Value>,
    profile: String,
}

impl Workspace {
    pub fn load() -> Result<Self> {
        let metadata = read(&mut cargo("metadata --no-deps --format-version 1"))?;
        let packages = serde_json::from_str::<Value>(&metadata)?["packages"].take();
        let manifest = fs::read_to_string(root().join("Cargo.toml"))?;
        let profile = manifest
            .lines()
            .skip_while(|line| *line != "[profile.plugin]")
            .skip(1);
        let profile = profile.take_while(|line| !line.is_empty()).collect();
        Ok(Self {
            packages: serde_json::from_value(packages)?,
            profile,
        })
    }

    /// The digest of the package in `folder` as it is now.
    pub fn source(&self, folder: &Path) -> Result<String> {
        let mut hash = Sha256::new();
        add(&mut hash, self.profile.as_bytes());
        self.add_package(&mut hash, folder, &mut BTreeSet::new())?;
        Ok(hex(&hash.finalize()))
    }

    fn add_package(
        &self,
        hash: &mut Sha256,
        folder: &Path,
        seen: &mut BTreeSet<PathBuf>,
    ) -> Result<()> {
        if !seen.insert(folder.into()) {
            return Ok(());
        }
        let manifest = folder.join("Cargo.toml");
        let is_it = |it: &&Value| it["manifest_path"].as_str().map(Path::new) == Some(&manifest);
        let package = self.packages.iter().find(is_it);
        let package = package
            .with_context(|| format!("add {} to the workspace's members", folder.display()))?;
        add(
            hash,
            format!("{} {}", package["edition"], package["features"]).as_bytes(),
        );
        for name in SOURCES {
            add_tree(hash, &folder.join(name), name)?;
        }
        let dependencies = package["dependencies"].as_array().into_iter().flatten();
        for dependency in dependencies.filter(|it| it["kind"] != "dev") {
            for key in ["name", "req", "features", "uses_default_features", "target"] {
                add(hash, dependency[key].to_string().as_bytes());
            }
            if let Some(path) = dependency["path"].as_str() {
                self.add_package(hash, Path::new(path), seen)?;
            }
        }
        Ok(())
    }
}

/// The text that ties a component to the digest of its source.
pub fn record(source: &str, component: &[u8]) -> String {
    let component = hex(&Sha256::digest(component));
    format!("source    sha256:{source}\ncomponent sha256:{component}\n")
}

fn add_tree(hash: &mut Sha256, path: &Path, name: &str) -> Result<()> {
    if path.is_dir() {
        let names =
            fs::read_dir(path)?.map(|it| Ok(it?.file_name().to_string_lossy().into_owned()));
        let names: BTreeSet<String> = names.collect::<Result<_>>()?;
        // Hidden files are left by editors and file managers, and do not reach the compiler.
        for child in names.iter().filter(|child| !child.starts_with('.')) {
            add_tree(hash, &path.join(child), &format!("{name}/{child}"))?;
        }
    } else if path.is_file() {
        let mut bytes = fs::read(path)?;
        // Git may check text out with either line ending.
        bytes.retain(|byte| *byte != b'\r');
        add(hash, name.as_bytes());
        add(hash, &bytes);
    }
    Ok(())
}

fn add(hash: &mut Sha256, bytes: &[u8]) {
    hash.update((bytes.len() as u64).to_le_bytes());
    hash.update(bytes);
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    /// The record of a plugin that uses an SDK by path, in a new folder, after writing `files`.
    fn record(files: &[(&str, &str)], serde: &str, component: &[u8]) -> String {
        let root = tempfile::tempdir().unwrap();
        let at = |path: &str| root.path().join(path);
        for (path, text) in [("plugin/src/lib.rs", "a\n"), ("sdk/wit/a.wit", "b")]
            .iter()
            .chain(files)
        {
            fs::create_dir_all(at(path).parent().unwrap()).unwrap();
            fs::write(at(path), text).unwrap();
        }
        let packages = vec![
            json!({"manifest_path": at("plugin/Cargo.toml"), "dependencies": [{"path": at("sdk")}]}),
            json!({"manifest_path": at("sdk/Cargo.toml"), "dependencies": [{"req": serde}]}),
        ];
        let profile = String::new();
        let source = Workspace { packages, profile }.source(&at("plugin"));
        super::record(&source.unwrap(), component)
    }

    #[test]
    fn the_record_follows_what_reaches_the_component_and_nothing_else() {
        let base = record(&[], "1", b"x");
        assert_eq!(base, record(&[("plugin/tests/it.rs", "c")], "1", b"x"));
        assert_eq!(base, record(&[("plugin/src/lib.rs", "a\r\n")], "1", b"x"));
        assert_ne!(base, record(&[("plugin/src/lib.rs", "c")], "1", b"x"));
        assert_ne!(base, record(&[("sdk/wit/a.wit", "c")], "1", b"x"));
        assert_ne!(base, record(&[], "2", b"x"));
        assert_ne!(base, record(&[], "1", b"y"));
    }
}
