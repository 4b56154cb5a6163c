//! The dependencies between crates point the right way.

use std::process::Command;

use crate::{assert_none, repository};

/// Each crate, and what it must not depend on, even indirectly.
const FORBIDDEN: &[(&str, &[&str])] = &[
    ("backstitch-core", &["tokio", "wasmtime"]),
    ("backstitch-machine", &["tokio", "wasmtime"]),
    ("backstitch-gateway", &["wasmtime"]),
    (
        "backstitch-runtime",
        &["backstitch-gateway", "backstitch-server"],
    ),
    ("backstitch", &["backstitch-gateway", "backstitch-server"]),
];

/// What `cargo tree` prints for a crate: a line such as `1serde v1.0.0` for each dependency, which
/// starts with its depth. Test and build dependencies are left out.
fn tree(package: &str) -> String {
    let output = Command::new(env!("CARGO"))
        .args([
            "tree",
            "--edges",
            "normal",
            "--prefix",
            "depth",
            "--package",
            package,
        ])
        .current_dir(repository())
        .output()
        .unwrap();
    assert!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap()
}

/// The first chain of dependencies in `tree` that leads to `package`.
fn chain_to(tree: &str, package: &str) -> Option<String> {
    let mut chain = Vec::new();
    for line in tree.lines() {
        let (depth, rest) = line.split_at(line.find(|c: char| !c.is_ascii_digit()).unwrap());
        let name = rest.split(' ').next().unwrap();
        chain.truncate(depth.parse().unwrap());
        chain.push(name);
        if name == package {
            return Some(chain.join(" → "));
        }
    }
    None
}

#[test]
fn dependencies_point_towards_the_core() {
    let mut violations = Vec::new();
    for (package, forbidden) in FORBIDDEN {
        let tree = tree(package);
        violations.extend(forbidden.iter().filter_map(|it| chain_to(&tree, it)));
    }
    assert_none("These dependencies point the wrong way.", &violations);
}

#[test]
fn an_indirect_dependency_is_found_with_its_chain() {
    let tree = "0a v1.0.0 (/a)\n1b v1.0.0\n2tokio-macros v1.0.0\n1c v1.0.0\n2tokio v1.0.0\n";
    assert_eq!(chain_to(tree, "tokio").unwrap(), "a → c → tokio");
    assert_eq!(chain_to(tree, "wasmtime"), None);
}

#[test]
fn cargo_s_own_output_is_understood() {
    let chain = chain_to(&tree("backstitch-sandbox"), "wasmtime").unwrap();
    assert!(chain.starts_with("backstitch-sandbox → "), "{chain}");
}
