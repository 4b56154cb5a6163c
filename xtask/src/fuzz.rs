//! What `cargo xtask fuzz` does.

use std::fs;
use std::path::Path;

use anyhow::{Result, ensure};

use crate::shell::{cargo, command, root, run};

/// Each target, and the folders of the files that it starts from beside those in `tests/fuzz/seeds`.
const TARGETS: [(&str, &[&str]); 6] = [
    ("workflow", &["examples", "host/core/tests/load"]),
    ("expression", &[]),
    ("grants", &[]),
    ("bundle", &[]),
    ("journal", &[]),
    ("csv", &[]),
];

/// Fuzzes the named targets, or all of them, for so many seconds each.
pub fn run_targets(seconds: &str, wanted: &[&str]) -> Result<()> {
    let is_known = |name: &&str| TARGETS.iter().any(|(target, _)| target == name);
    ensure!(
        seconds.parse::<u32>().is_ok() && wanted.iter().all(is_known),
        "give a number of seconds, and any of {}",
        TARGETS.map(|(name, _)| name).join(", ")
    );
    let program = root().join("target/tools/bin/cargo-fuzz");
    if !program.exists() {
        run(&mut cargo(
            "install --debug --locked --root target/tools cargo-fuzz",
        ))?;
    }
    for (name, folders) in TARGETS {
        if !wanted.is_empty() && !wanted.contains(&name) {
            continue;
        }
        let (corpus, seeds) = (
            format!("target/fuzz/corpus/{name}"),
            format!("tests/fuzz/seeds/{name}"),
        );
        fs::create_dir_all(root().join(&corpus))?;
        let seeds = Some(&*seeds).filter(|seeds| Path::exists(&root().join(seeds)));
        // The code has no `unsafe` for a sanitizer to check, and one would need a nightly compiler.
        let options = "--sanitizer none --debug-assertions --codegen-units 16 --fuzz-dir tests/fuzz --target-dir target/fuzz";
        let limits = format!(
            "-max_total_time={seconds} -max_len=12000 -timeout=10 -rss_limit_mb=1024 -artifact_prefix=target/fuzz/"
        );
        run(
            command(&program, &format!("fuzz run {options} {name} {corpus}"))
                .args(folders.iter().copied().chain(seeds))
                .arg("--")
                .args(limits.split(' '))
                .env("CARGO_PROFILE_RELEASE_LTO", "false")
                .env("CARGO_PROFILE_RELEASE_OPT_LEVEL", "1"),
        )?;
    }
    Ok(())
}
