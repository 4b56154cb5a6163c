//! Steps that overlap on one path, and so are undone in any order.

use std::collections::VecDeque;

use fastrand::Rng;
use serde_json::{Value, json};

use crate::harness::{Step, Verb, World, assert_fails};

const PATH: &str = "/data/x/y/f";

fn write<'a>(world: &'a World, content: &str) -> Step<'a> {
    world.step("file/write", json!({"path": PATH, "content": content}))
}

/// A step on `PATH`, from a few words. The files in `/data/in` hold the first letter of their name.
fn step<'a>(world: &'a World, words: &str) -> Step<'a> {
    let (verb, what) = words.split_once(' ').unwrap_or((words, ""));
    let from = format!("/data/in/{what}");
    let (uses, args) = match verb {
        "write" => return write(world, what),
        "overwrite" => (
            "write",
            json!({"path": PATH, "content": what, "atomic": false}),
        ),
        "append" => (verb, json!({"path": PATH, "content": what})),
        "copy" | "move" => (verb, json!({"from": from, "to": PATH, "overwrite": true})),
        "link" => (
            verb,
            json!({"path": PATH, "target": what, "overwrite": true}),
        ),
        "remove" => (verb, json!({"path": PATH, "missing_ok": true})),
        "touch" => (verb, json!({"path": PATH})),
        "mkdir" => (verb, json!({"path": "/data/x/y"})),
        "beside" => ("write", json!({"path": "/data/x/y/g", "content": what})),
        "move-out" => ("move", json!({"from": PATH, "to": "/data/out"})),
        "move-folder" => ("move", json!({"from": "/data/x", "to": "/data/z"})),
        "remove-folder" => ("remove", json!({"path": "/data/x", "recursive": true})),
        "copy-folder" => (
            "copy",
            json!({"from": "/data/in", "to": "/data/x/y", "overwrite": true}),
        ),
        _ => panic!("{words}"),
    };
    world.step(&format!("file/{uses}"), args)
}

fn add_sample_files(world: World, has_file: bool) -> World {
    for name in ["a1", "a2", "b1", "f"] {
        world.put(&format!("in/{name}"), &name[..1]);
    }
    if has_file {
        world.put("x/y/f", "a");
    }
    world
}

/// As the engine does with one slot: an undo that asks for a retry goes to the back.
fn undo_in_turn<'a>(steps: impl IntoIterator<Item = &'a Step<'a>>, case: &str) {
    let mut waiting = VecDeque::from_iter(steps);
    while let Some(step) = waiting.pop_front() {
        match step.try_undo() {
            Ok(is_done) => waiting.extend((!is_done).then_some(step)),
            Err(failure) => panic!("{case}: {}: {failure:?}", step.call.args),
        }
    }
}

#[track_caller]
fn assert_no_litter(world: &World, case: &str) {
    let mut names = world.tree().into_keys();
    assert_eq!(names.find(|it| it.contains(".backstitch")), None, "{case}");
}

fn orders(count: usize) -> Vec<Vec<usize>> {
    let Some(last) = count.checked_sub(1) else {
        return vec![Vec::new()];
    };
    let insert = |order: Vec<usize>| {
        (0..count).map(move |at| [&order[..at], &[last], &order[at..]].concat())
    };
    orders(last).into_iter().flat_map(insert).collect()
}

#[test]
fn steps_on_one_path_are_undone_in_every_order() {
    for chain in [
        "write b, write c, write d",
        "write b, write a, write b",
        "overwrite b, write cc, overwrite b",
        "write b, write b, beside c",
        "write b, remove, write b, remove",
        "remove, write b, remove",
        "copy b1, copy a1, copy b1",
        "move a1, move b1, move a2",
        "move a1, move a2, write c",
        "link p, link q, link p",
        "touch, write b, touch",
        "mkdir, write b, beside c",
        "write b, append c, write d",
        "append b, write c, append d",
        "write c, append b, write bb",
        "write b, move-out, write c",
        "write b, write c, move-folder",
        "write b, write c, remove-folder",
        "write b, copy-folder, write c",
    ] {
        for has_file in [false, true] {
            for order in orders(chain.split(", ").count()) {
                let case = format!("{chain}; file: {has_file}; undone as {order:?}");
                let world = add_sample_files(World::new(), has_file);
                let before = world.tree();
                let steps = Vec::from_iter(chain.split(", ").map(|it| step(&world, it)));
                for step in &steps {
                    step.run().expect(&case);
                }
                assert_no_litter(&world, &case);
                undo_in_turn(order.iter().map(|it| &steps[*it]), &case);
                assert_eq!(world.tree(), before, "{case}");
            }
        }
    }
}

#[test]
fn a_chain_that_is_longer_than_an_undo_has_attempts_is_undone_oldest_first() {
    let world = add_sample_files(World::new(), true);
    let modified = || world.path("x/y/f").metadata().unwrap().modified().unwrap();
    let before = (world.tree(), modified());
    let steps = Vec::from_iter((0..20).map(|it| write(&world, &it.to_string())));
    for step in &steps {
        step.run().unwrap();
    }
    undo_in_turn(&steps, "oldest first");
    assert_eq!((world.tree(), modified()), before);
}

#[test]
fn writes_and_appends_that_alternate_are_undone_at_once() {
    let world = add_sample_files(World::parallel(), true);
    let before = world.tree();
    let words = (0..6).flat_map(|it| [format!("write w{it}"), format!("append a{it}")]);
    let steps = Vec::from_iter(words.map(|it| step(&world, &it)));
    for step in &steps {
        step.run().unwrap();
    }
    world.all(&steps, Verb::Undo);
    assert_eq!(world.tree(), before);
}

fn random_words(rng: &mut Rng) -> String {
    let content = ["a", "b", "cc"][rng.usize(..3)];
    match rng.u8(..8) {
        0 => "remove".into(),
        1 => format!("copy {}", ["a1", "b1"][rng.usize(..2)]),
        2 | 3 => format!("overwrite {content}"),
        _ => format!("write {content}"),
    }
}

#[test]
fn steps_that_really_overlap_all_succeed_and_roll_back() {
    for seed in 0..4 {
        let mut rng = Rng::with_seed(seed);
        let world = add_sample_files(World::parallel(), seed % 2 == 0);
        let before = world.tree();
        let steps = Vec::from_iter((0..24).map(|_| step(&world, &random_words(&mut rng))));
        world.all(&steps, Verb::Run);
        assert_no_litter(&world, &format!("seed {seed}"));
        world.all(&steps, Verb::Undo);
        assert_eq!(world.tree(), before, "seed {seed}");
    }
}

#[test]
fn calls_that_are_cut_off_and_repeated_leave_nothing() {
    for seed in 0..40 {
        let mut rng = Rng::with_seed(seed);
        let world = add_sample_files(World::new(), seed % 2 == 0);
        let before = world.tree();
        let mut steps = Vec::from_iter((0..5).map(|_| step(&world, &random_words(&mut rng))));
        let mut effective = Vec::new();
        for step in &steps {
            let found = world.tree();
            step.crash(Verb::Run, rng.usize(..60));
            step.run().unwrap();
            effective.extend((world.tree() != found).then_some(step));
        }
        // A step whose outcome was lost is repeated after others have run.
        let after = world.tree();
        for step in effective {
            step.run().unwrap();
        }
        assert_eq!(world.tree(), after, "seed {seed}");

        rng.shuffle(&mut steps);
        let mut waiting = VecDeque::from_iter(&steps);
        while let Some(step) = waiting.pop_front() {
            step.crash(Verb::Undo, rng.usize(..120));
            if !step
                .try_undo()
                .unwrap_or_else(|it| panic!("seed {seed}: {it:?}"))
            {
                waiting.push_back(step);
            }
        }
        undo_in_turn(&steps, "again");
        assert_eq!(world.tree(), before, "seed {seed}");
    }
}

/// Each case waits for an abandoned lock, so they all run at once.
#[test]
fn a_step_learns_what_became_of_its_change_after_another_took_its_lock() {
    type Moment = fn(&World) -> bool;
    let has_scratch_file: Moment = |world| {
        let is_scratch = |name: &str| name.starts_with("x/y/.b") && name.matches('/').count() == 2;
        world
            .tree()
            .iter()
            .any(|(name, what)| is_scratch(name) && what != "/")
    };
    let holds_a: Moment = |world| world.text("x/y/f") == "a";
    let holds_b: Moment = |world| world.text("x/y/f") == "b";
    let is_torn: Moment = |world| world.text("x/y/f") == "bc";

    let cut_run = |words: &str, moment: Moment, then: Verb, left: &str| {
        let world = World::new();
        world.put("x/y/f", "cc");
        let before = world.tree();
        let [first, second] = [step(&world, words), write(&world, "d")];
        assert!(first.crash_when(Verb::Run, || moment(&world)));
        second.run().unwrap();
        let result = match then {
            Verb::Run => first.run(),
            _ => first.recover(),
        };
        assert_eq!(world.text("x/y/f"), left, "{words} {then:?}");
        let owed = (result.unwrap() != Value::Null).then_some(&first);
        undo_in_turn(owed.into_iter().chain([&second]), words);
        assert_eq!(world.tree(), before, "{words} {then:?}");
    };
    let cut_undo = |moment: Moment| {
        let world = World::new();
        let steps = ["z", "a", "b", "c"].map(|it| write(&world, it));
        for step in &steps {
            step.run().unwrap();
        }
        assert_eq!(steps[2].try_undo(), Ok(false));
        assert!(steps[3].crash_when(Verb::Undo, || moment(&world)));
        undo_in_turn(&steps, "cut off");
        assert_eq!(world.tree(), [].into());
    };
    std::thread::scope(|scope| {
        scope.spawn(|| cut_run("write b", has_scratch_file, Verb::Run, "b"));
        scope.spawn(|| cut_run("write b", has_scratch_file, Verb::Compensate, "d"));
        scope.spawn(|| cut_run("write b", holds_b, Verb::Run, "d"));
        scope.spawn(|| cut_run("write b", holds_b, Verb::Compensate, "d"));
        scope.spawn(|| cut_run("overwrite b", is_torn, Verb::Run, "d"));
        scope.spawn(|| cut_undo(has_scratch_file));
        scope.spawn(|| cut_undo(holds_b));
        scope.spawn(|| cut_undo(holds_a));
    });
}

#[test]
fn a_write_that_is_not_undone_is_kept_and_the_undos_below_it_fail() {
    for writer in ["program", "another run", "run"] {
        let world = add_sample_files(World::new(), true);
        let before = world.tree();
        let steps = ["b", "c"].map(|it| write(&world, it));
        for step in &steps {
            step.run().unwrap();
        }
        let mut theirs = write(&world, "theirs");
        theirs.call.run_id = writer.into();
        match writer {
            "program" => world.put("x/y/f", "theirs"),
            _ => drop(theirs.run().unwrap()),
        }
        let kept = world.tree();
        for step in &steps {
            assert_eq!(step.try_undo(), Ok(false), "{writer}");
        }
        for step in &steps {
            assert_fails(step.undo(), "changed", "/data/x/y/f was changed");
        }
        assert_eq!(world.tree(), kept, "{writer}");

        // Once that write has gone, a second rollback works.
        match writer {
            "program" => world.put("x/y/f", "c"),
            _ => theirs.undo().unwrap(),
        }
        undo_in_turn(&steps, writer);
        assert_eq!(world.tree(), before, "{writer}");
    }
}

#[test]
fn a_new_file_that_something_else_has_removed_counts_as_undone() {
    let world = World::new();
    let step = write(&world, "a");
    step.run().unwrap();
    std::fs::remove_dir_all(world.path("x")).unwrap();
    assert_eq!(
        step.try_undo(),
        Ok(false),
        "a parallel `remove` may bring it back"
    );
    step.undo().unwrap();
    assert_eq!(world.tree(), [].into());
}
