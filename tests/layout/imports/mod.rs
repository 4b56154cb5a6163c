//! No two sibling modules import each other, directly or through other siblings.
//!
//! A module counts together with everything inside it. A child may use its parent's items, and a
//! parent its children's. Code under `#[cfg(test)]` does not count. Only paths are seen, so a call
//! of a method that a sibling adds to a shared type is not.

mod cycles;
mod modules;
mod resolve;

use std::path::Path;

use self::modules::Crate;
use crate::{assert_none, host_crates, read};

#[test]
fn no_sibling_modules_import_each_other() {
    let mut violations = Vec::new();
    for folder in host_crates() {
        let mut roots = vec![folder.join("src/lib.rs"), folder.join("src/main.rs")];
        roots.retain(|root| read(root).is_some());
        assert!(!roots.is_empty(), "{} is not a crate", folder.display());
        for root in roots {
            violations.extend(cycles::describe(&Crate::load(&root, &read)));
        }
    }
    assert_none(
        "These modules import each other. Move what they share into their parent, or into a module \
         that imports neither.",
        &violations,
    );
}

/// The first line of each report on a crate with these files, of which the first is its root.
fn cycles_in_files(files: &[(&str, &str)]) -> Vec<String> {
    let read = |path: &Path| {
        let file = files.iter().find(|(name, _)| Path::new(name) == path);
        file.map(|(_, text)| text.to_string())
    };
    let reports = cycles::describe(&Crate::load(Path::new(files[0].0), &read));
    reports
        .iter()
        .map(|it| it.lines().next().unwrap().to_owned())
        .collect()
}

fn cycles_in(source: &str) -> Vec<String> {
    cycles_in_files(&[("lib.rs", source)])
}

#[test]
fn every_way_to_name_a_sibling_counts() {
    for code in [
        "use crate::b::B;",
        "use super::{b::{self as other}};",
        "use crate::b::*;",
        "use crate::Renamed;",
        "use crate::FromGlob;",
        "use super::*; fn f(_: Renamed) {}",
        "fn f() { use crate::b::B; }",
        "fn f() -> Vec<crate::b::B> {}",
        "fn f() { crate::Renamed::new(); }",
        "fn f() { println!(\"{}\", [super::b::B::new()]); }",
        "macro_rules! m { () => { $crate::b::B } }",
        "#[serde(with = \"crate::b\")] struct S;",
        "mod inner { use super::super::b::B; }",
    ] {
        let source = format!(
            "pub use b::{{B as Renamed, inner::*}};
             mod a {{ pub struct A; {code} }}
             mod b {{ use crate::a::A; pub struct B; pub mod inner {{ pub struct FromGlob; }} }}"
        );
        assert_eq!(cycles_in(&source), ["lib.rs: a, b"], "{code}");
    }
}

#[test]
fn parents_tests_comments_and_other_crates_do_not_count() {
    for code in [
        "use crate::Parent;",
        "use super::*; fn f(b: Parent) { drop(b); }",
        "use other::b::B;",
        "fn f() { m!(::b::B, other::b::B); }",
        "#[cfg(test)] mod tests { use crate::b::B; }",
        "#[cfg(test)] use crate::b::B;",
        "/// See [`crate::b::B`].\nfn f() { println!(\"crate::b::B\"); }",
    ] {
        let source = format!(
            "struct Parent(a::A, b::B);
             mod a {{ pub struct A; {code} }}
             mod b {{ use crate::a::A; pub struct B; }}"
        );
        assert_eq!(cycles_in(&source), [""; 0], "{code}");
    }
}

#[test]
fn a_long_cycle_is_found_at_any_level_and_across_files() {
    let files = [
        ("src/lib.rs", "mod outer;"),
        (
            "src/outer.rs",
            "mod a; mod b; #[path = \"moved.rs\"] mod c; mod d { use super::a; }",
        ),
        ("src/outer/a.rs", "use super::b;"),
        ("src/outer/b/mod.rs", "mod deep;"),
        ("src/outer/b/deep.rs", "use crate::outer::c;"),
        ("src/moved.rs", "use super::a;"),
    ];
    assert_eq!(cycles_in_files(&files), ["src/outer.rs: a, b, c"]);
}
