//! What `cargo xtask installs` does: it installs and embeds the last commit as a user would, outside
//! the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::shell::{cargo, command, read, root, run};
use crate::toolchain::Toolchain;

const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn check() -> Result<()> {
    let home = tempfile::Builder::new().prefix("instålls ").tempdir()?;
    let user = User {
        home: home.path(),
        crates: published_crates()?,
    };
    run(command("git", "clone --quiet .").arg(user.home.join("clone")))?;

    let url = format!("file://{}", user.home.join("clone").display());
    run(user
        .cargo("install --locked --root from-git backstitch-cli --git")
        .arg(url))?;
    user.run_quickstart("from-git")?;

    user.unpack_packages()?;
    let install = format!("install --root from-package --path packages/backstitch-cli-{VERSION}");
    run(&mut user.cargo(&install))?;
    user.run_quickstart("from-package")?;

    user.embed_library()?;
    user.build_plugin()
}

/// The names of the workspace's crates that do not say `publish = false`.
fn published_crates() -> Result<Vec<String>> {
    let metadata = read(&mut cargo("metadata --no-deps --format-version 1"))?;
    let metadata: Value = serde_json::from_str(&metadata)?;
    let packages = metadata["packages"].as_array().into_iter().flatten();
    let published = packages.filter(|package| package["publish"].is_null());
    Ok(published
        .filter_map(|package| Some(package["name"].as_str()?.into()))
        .collect())
}

struct User<'a> {
    home: &'a Path,
    crates: Vec<String>,
}

impl User<'_> {
    /// Its builds share their dependencies. Our own crates are built three times, and so unoptimised
    /// and without link-time optimisation.
    fn cargo(&self, args: &str) -> Command {
        let mut cargo = cargo("");
        cargo
            .current_dir(self.home)
            .env("CARGO_PROFILE_RELEASE_LTO", "false")
            .env("CARGO_TARGET_DIR", root().join("target"));
        cargo.args(args.split(' ').take(1));
        for name in &self.crates {
            cargo.arg(format!(
                "--config=profile.release.package.{name}.opt-level=0"
            ));
        }
        cargo.args(args.split(' ').skip(1));
        cargo
    }

    fn backstitch(&self, installed: &str, args: &str) -> Command {
        let folder = self.home.join(installed);
        let mut command = command(folder.join("bin/backstitch"), args);
        command
            .env("BACKSTITCH_STORE", folder.join("store.db"))
            .env("BACKSTITCH_CACHE", self.home.join("cache"))
            .current_dir(folder);
        command
    }

    fn run_quickstart(&self, installed: &str) -> Result<()> {
        let folder = self.home.join(installed);
        for file in ["workflow.yaml", "orders.csv"] {
            fs::copy(
                root().join("examples/quickstart").join(file),
                folder.join(file),
            )?;
        }
        run(&mut self.backstitch(installed, "run workflow.yaml --allow-dir data=."))?;
        ensure!(
            folder.join("out/ledger.csv").exists(),
            "the quickstart wrote no ledger"
        );
        Ok(())
    }

    /// The packages then stand in for the registry, and the clone is gone.
    fn unpack_packages(&self) -> Result<()> {
        let (clone, packages) = (self.home.join("clone"), self.home.join("packages"));
        run(
            cargo("package --quiet --workspace --no-verify --target-dir target")
                .current_dir(&clone),
        )?;
        fs::create_dir(&packages)?;
        let mut patches = String::from("[patch.crates-io]\n");
        for name in &self.crates {
            let package = format!("{name}-{VERSION}");
            let archive = clone.join(format!("target/package/{package}.crate"));
            run(command("tar", "-xzf").arg(archive).current_dir(&packages))?;
            patches += &format!("{name} = {{ path = 'packages/{package}' }}\n");
        }
        fs::create_dir(self.home.join(".cargo"))?;
        fs::write(self.home.join(".cargo/config.toml"), patches)?;
        Ok(fs::remove_dir_all(clone)?)
    }

    /// A crate whose source is the first example of a guide.
    fn project(&self, name: &str, manifest: &str, file: &str, guide: &str) -> Result<PathBuf> {
        let (folder, guide) = (
            self.home.join(name),
            fs::read_to_string(root().join(guide))?,
        );
        let example = guide
            .split("```rust\n")
            .nth(1)
            .and_then(|rest| rest.split("```").next());
        fs::create_dir_all(folder.join("src"))?;
        fs::write(
            folder.join(file),
            example.context("the guide has no example")?,
        )?;
        fs::write(
            folder.join("Cargo.toml"),
            format!("[package]\nname = '{name}'\nedition = '2024'\n{manifest}"),
        )?;
        // The same versions, so that what is built already is reused.
        fs::copy(root().join("Cargo.lock"), folder.join("Cargo.lock"))?;
        Ok(folder)
    }

    fn embed_library(&self) -> Result<()> {
        let manifest = format!(
            "[dependencies]
             backstitch = '{VERSION}'
             serde_json = '1'
             tokio = {{ version = '1', features = ['macros', 'rt-multi-thread'] }}"
        );
        let folder = self.project("embedder", &manifest, "src/main.rs", "docs/library.md")?;
        // Alone, the library has other features of its dependencies, which a release build would
        // take half an hour to compile again.
        run(self
            .cargo("run --quiet")
            .env("CARGO_PROFILE_DEV_DEBUG", "false")
            .current_dir(folder))
    }

    fn build_plugin(&self) -> Result<()> {
        let manifest = format!(
            "[lib]
             crate-type = ['cdylib']
             [dependencies]
             backstitch-sdk = '{VERSION}'
             schemars = '1'
             serde = {{ version = '1', features = ['derive'] }}"
        );
        let folder = self.project("shop", &manifest, "src/lib.rs", "docs/plugins-rust.md")?;
        let mut build = cargo("build --quiet --target wasm32-wasip2 --target-dir target");
        Toolchain::install()?.configure(&mut build);
        run(build.current_dir(folder))?;
        run(&mut self.backstitch(
            "from-package",
            "inspect ../shop/target/wasm32-wasip2/debug/shop.wasm",
        ))
    }
}
