//! Random file steps on a random tree, with crashes, then rolled back.

use std::collections::BTreeSet;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::harness::{Verb, World};

/// Few names, so that steps meet each other's files.
fn name(rng: &mut Rng) -> String {
    let depth = [1, 1, 2, 2, 3][rng.usize(..5)];
    Vec::from_iter((0..depth).map(|_| ["a", "b", "é c"][rng.usize(..3)])).join("/")
}

fn content(rng: &mut Rng) -> String {
    (0..rng.usize(..6))
        .map(|_| ['x', 'y', '\n'][rng.usize(..3)])
        .collect()
}

fn step(rng: &mut Rng) -> (&'static str, Value) {
    let [path, to] = [name(rng), name(rng)].map(|name| format!("/data/{name}"));
    match rng.u8(..9) {
        0 => (
            "file/write",
            json!({"path": path, "content": content(rng), "atomic": rng.bool()}),
        ),
        1 => (
            "file/append",
            json!({"path": path, "content": content(rng)}),
        ),
        2 => (
            "file/copy",
            json!({"from": path, "to": to, "overwrite": rng.bool()}),
        ),
        3 => (
            "file/move",
            json!({"from": path, "to": to, "overwrite": rng.bool()}),
        ),
        4 => (
            "file/remove",
            json!({"path": path, "recursive": rng.bool()}),
        ),
        5 => ("file/mkdir", json!({"path": path})),
        6 => ("file/touch", json!({"path": path})),
        7 => (
            "file/link",
            json!({"path": path, "target": name(rng), "overwrite": rng.bool()}),
        ),
        _ => ("jsonl/write", json!({"path": path, "rows": [content(rng)]})),
    }
}

fn make_random_tree(rng: &mut Rng) -> World {
    let world = World::new();
    for _ in 0..8 {
        let path = world.path(&name(rng));
        // Many of these collide with what is already there, which is fine.
        let _ = std::fs::create_dir_all(path.parent().unwrap());
        let _ = match rng.u8(..6) {
            0 => std::fs::create_dir(path),
            1 => std::os::unix::fs::symlink(name(rng), path),
            _ => std::fs::write(path, content(rng)),
        };
    }
    world
}

#[test]
fn any_steps_on_any_tree_roll_back_to_the_tree_as_it_began() {
    let mut effective = BTreeSet::new();
    for seed in 0..60 {
        let mut rng = Rng::with_seed(seed);
        // The same steps run on a twin that never crashes.
        let (twin, world) = (
            make_random_tree(&mut rng.clone()),
            make_random_tree(&mut rng),
        );
        let mut done = Vec::new();
        for _ in 0..14 {
            let (uses, args) = step(&mut rng);
            let case = format!("seed {seed}: {uses} {args}");
            let (before, step) = (world.tree(), world.step(uses, args.clone()));
            for _ in 0..rng.u8(..3) {
                step.crash(Verb::Run, rng.usize(..40));
            }
            if rng.u8(..8) == 0 {
                step.crash(Verb::Compensate, rng.usize(..40));
                assert_eq!(step.compensate(), Ok(()), "{case}");
                assert_eq!(world.tree(), before, "{case}, compensated");
                continue;
            }
            let outcome = step.run();
            assert_eq!(outcome, twin.run(uses, args), "{case}");
            assert_eq!(world.tree(), twin.tree(), "{case}");
            if outcome.is_ok() {
                effective.extend((world.tree() != before).then_some(uses));
                done.push((step, before, case));
            } else {
                assert_eq!(step.compensate(), Ok(()), "{case}");
                assert_eq!(world.tree(), before, "{case}, failed");
            }
        }
        for (step, before, case) in done.iter().rev() {
            for _ in 0..rng.u8(..3) {
                step.crash(Verb::Undo, rng.usize(..40));
            }
            assert_eq!(step.undo(), Ok(()), "{case}");
            assert_eq!(world.tree(), *before, "{case}, undone");
        }
    }
    assert_eq!(
        effective.len(),
        9,
        "some kind of step never changed anything: {effective:?}"
    );
}
