//! Finds the groups of sibling modules that import each other.

use std::collections::{BTreeMap, BTreeSet};

use super::modules::{Crate, ModuleId};
use super::resolve::modules_used_by;

/// For each module and each sibling that it uses, one place where it does.
type Edges = BTreeMap<(ModuleId, ModuleId), String>;

/// A report on each group: the parent's file and the group's members, then a line for each import
/// between them.
pub fn describe(krate: &Crate) -> Vec<String> {
    let edges = edges(krate);
    let reached: Vec<_> = (0..krate.modules.len())
        .map(|id| reachable(&edges, id))
        .collect();
    let name = |id: &ModuleId| krate.modules[*id].name.as_str();
    let mut reports = Vec::new();
    for (id, module) in krate.modules.iter().enumerate() {
        let leads_back = |other: &ModuleId| reached[*other].contains(&id);
        let group: Vec<_> = reached[id].iter().copied().filter(leads_back).collect();
        // Each group is reported once, at its first member.
        if group.first() != Some(&id) {
            continue;
        }
        let parent = krate.modules[module.parent.unwrap()].file.display();
        let mut report = format!(
            "{parent}: {}",
            Vec::from_iter(group.iter().map(name)).join(", ")
        );
        for ((from, to), example) in &edges {
            if group.contains(from) && group.contains(to) {
                report += &format!("\n    {} → {}: {example}", name(from), name(to));
            }
        }
        reports.push(report);
    }
    reports
}

fn edges(krate: &Crate) -> Edges {
    let mut edges = Edges::new();
    for (from, module) in krate.modules.iter().enumerate() {
        for (to, path) in modules_used_by(krate, from) {
            // Where the two lines of descent part, they are siblings. If they never do, one module
            // is inside the other.
            let mut pairs = descent(krate, from).into_iter().zip(descent(krate, to));
            if let Some(siblings) = pairs.find(|(a, b)| a != b) {
                let example = || format!("{} in {}", path.join("::"), module.file.display());
                edges.entry(siblings).or_insert_with(example);
            }
        }
    }
    edges
}

/// The modules from the root down to `id`.
fn descent(krate: &Crate, id: ModuleId) -> Vec<ModuleId> {
    let mut line: Vec<_> =
        std::iter::successors(Some(id), |id| krate.modules[*id].parent).collect();
    line.reverse();
    line
}

/// The modules that one or more edges lead to from `start`.
fn reachable(edges: &Edges, start: ModuleId) -> BTreeSet<ModuleId> {
    let (mut reached, mut pending) = (BTreeSet::new(), vec![start]);
    while let Some(id) = pending.pop() {
        for (&(_, next), _) in edges.range((id, 0)..(id + 1, 0)) {
            if reached.insert(next) {
                pending.push(next);
            }
        }
    }
    reached
}
