//! What `cargo xtask installs` does: it installs and embeds the last commit as a user would, outside
//! the checkout.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};

use crate::shell::{cargo, command, root, run};
use crate::toolchain::Toolchain;

/// Each is published as `backstitch-NAME`, but for the library.
const CRATES: [&str; 16] = [
    "",
    "-authoring",
    "-bundle",
    "-cli",
    "-core",
    "-gateway",
    "-machine",
    "-mask",
    "-net",
    "-runtime",
    "-sandbox",
    "-sdk",
    "-server",
    "-store",
    "-test-postgres",
    "-tls",
];
const VERSION: &str = env!("CARGO_PKG_VERSION");

pub fn check() -> Result<()> {
    let home = tempfile::Builder::new().prefix("instålls ").tempdir()?;
    let user = User { home: home.path() };
    run(command("git", "clone --quiet .").arg(user.home.join("clone")))?;

    let url = format!("file://{}", user.home.join("clone").display());
    run(user
        .cargo("install --locked --root from-git backstitch-cli --git")
        .arg(url))?;
    user.runs_the_quickstart("from-git")?;

    user.unpacks_the_packages()?;
    let install = format!("install --root from-package --path packages/backstitch-cli-{VERSION}");
    run(&mut user.cargo(&install))?;
    user.runs_the_quickstart("from-package")?;

    user.embeds_the_library()?;
    user.builds_a_plugin()
}

struct User<'a> {
    home: &'a Path,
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
        for name in CRATES {
            cargo.arg(format!(
                "--config=profile.release.package.backstitch{name}.opt-level=0"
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

    fn runs_the_quickstart(&self, installed: &str) -> Result<()> {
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
    fn unpacks_the_packages(&self) -> Result<()> {
        let (clone, packages) = (self.home.join("clone"), self.home.join("packages"));
        run(
            cargo("package --quiet --workspace --no-verify --target-dir target")
                .current_dir(&clone),
        )?;
        fs::create_dir(&packages)?;
        let mut patches = String::from("[patch.crates-io]\n");
        for name in CRATES {
            let package = format!("backstitch{name}-{VERSION}");
            let archive = clone.join(format!("target/package/{package}.crate"));
            run(command("tar", "-xzf").arg(archive).current_dir(&packages))?;
            patches += &format!("backstitch{name} = {{ path = 'packages/{package}' }}\n");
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

    fn embeds_the_library(&self) -> Result<()> {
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

    fn builds_a_plugin(&self) -> Result<()> {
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
        Toolchain::install()?.lend(&mut build);
        run(build.current_dir(folder))?;
        run(&mut self.backstitch(
            "from-package",
            "inspect ../shop/target/wasm32-wasip2/debug/shop.wasm",
        ))
    }
}
