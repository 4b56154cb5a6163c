//! Finds things in a plan by the names that a run gives them.

use std::collections::HashSet;
use std::sync::Arc;

use backstitch_core::plan::{Body, Kind, Plan, Step};

/// The written step that a path such as `ship[3]/label` leads to, among those that are `wanted`.
/// The cases of a `switch` share one path.
pub fn find_step<'a>(
    plan: &'a Plan,
    path: &str,
    wanted: fn(&Step) -> bool,
) -> Option<&'a Arc<Step>> {
    find_in(&plan.body, path, wanted)
}

fn find_in<'a>(body: &'a Body, path: &str, wanted: fn(&Step) -> bool) -> Option<&'a Arc<Step>> {
    let named = |name: &str| {
        body.positions
            .get(name)
            .map(|position| &body.steps[*position])
    };
    let Some((first, rest)) = path.split_once('/') else {
        return named(path).filter(|step| wanted(step));
    };
    let (name, turn) = first
        .strip_suffix(']')
        .and_then(|first| first.rsplit_once('['))
        .map_or((first, None), |(name, turn)| (name, Some(turn)));
    let step = named(name)?;
    let has_turns = matches!(
        step.kind,
        Kind::Map(_) | Kind::Recurse(_) | Kind::Around(..)
    );
    let is_number = |turn: &str| {
        turn.parse::<u64>()
            .is_ok_and(|number| number.to_string() == turn)
    };
    if turn.map_or(has_turns, |turn| !has_turns || !is_number(turn)) {
        return None;
    }
    bodies_of(step)
        .into_iter()
        .find_map(|body| find_in(body, rest, wanted))
}

fn bodies_of(step: &Step) -> Vec<&Arc<Body>> {
    match &step.kind {
        Kind::Switch(switch) => switch
            .cases
            .iter()
            .map(|case| &case.body)
            .chain(&switch.default)
            .collect(),
        Kind::Map(map) => vec![&map.body],
        Kind::Compose(plan) => vec![&plan.body],
        Kind::Recurse(recurse) => vec![&recurse.body],
        Kind::Group(group) => vec![&group.body],
        Kind::Around(_, body) => vec![body],
        _ => Vec::new(),
    }
}

/// The workflow in `file`: the plan's own, or one that it spawns directly or through others.
pub fn find_spawned<'a>(plan: &'a Arc<Plan>, file: &str) -> Option<&'a Arc<Plan>> {
    if &*plan.file == file {
        return Some(plan);
    }
    // Files may be composed from many places, and are searched once.
    let (mut unvisited, mut seen) = (vec![&plan.body], HashSet::new());
    while let Some(body) = unvisited.pop() {
        for step in body
            .steps
            .iter()
            .filter(|_| !seen.contains(&Arc::as_ptr(body)))
        {
            match &step.kind {
                Kind::Spawn(child) if &*child.file == file => return Some(child),
                Kind::Spawn(child) => unvisited.push(&child.body),
                _ => unvisited.extend(bodies_of(step)),
            }
        }
        seen.insert(Arc::as_ptr(body));
    }
    None
}
