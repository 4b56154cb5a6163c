//! Other engines, which `cargo xtask bench` installs. Their programs are in `peers`.

pub mod dbos;
pub mod restate;

use std::path::PathBuf;

fn installed(path: &str) -> PathBuf {
    crate::repository().join("target/peers").join(path)
}

fn program(name: &str) -> PathBuf {
    crate::repository().join("tests/bench/peers").join(name)
}
