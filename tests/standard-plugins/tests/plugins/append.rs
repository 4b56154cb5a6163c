//! Many steps appending to one file.

use std::io::Write;

use fastrand::Rng;
use serde_json::json;

use crate::harness::{Step, Verb, World, assert_fails};

const WRITERS: [&str; 3] = ["csv/write", "jsonl/write", "file/append"];

fn append<'a>(world: &'a World, uses: &str, name: &str, number: usize) -> Step<'a> {
    let path = format!("/data/{name}");
    let args = match uses {
        "csv/write" => json!({"path": path, "row": {"n": number}}),
        "jsonl/write" => json!({"path": path, "row": number}),
        _ => json!({"path": path, "content": format!("{number}\n")}),
    };
    world.step(uses, args)
}

fn numbers(world: &World, name: &str) -> Vec<usize> {
    let text = world.text(name);
    let rows = text.strip_prefix("n\n").unwrap_or(&text).lines();
    let mut numbers = Vec::from_iter(rows.map(|line| line.parse().unwrap()));
    numbers.sort_unstable();
    numbers
}

#[test]
fn parallel_appends_land_once_and_parallel_undos_leave_nothing() {
    for uses in WRITERS {
        let world = World::parallel();
        // Equal rows, and rows that end as others do, must not be mistaken for each other.
        let mut expected = Vec::from_iter((0..48).map(|it| it % 16));
        let steps = Vec::from_iter(
            expected
                .iter()
                .map(|it| append(&world, uses, "x/y/out", *it)),
        );
        world.all(&steps, Verb::Run);
        world.all(&steps, Verb::Run);
        expected.sort_unstable();
        assert_eq!(numbers(&world, "x/y/out"), expected, "{uses}");
        assert_eq!(world.tree().len(), 3, "{uses} left litter");
        world.all(&steps, Verb::Undo);
        assert_eq!(world.tree(), [].into(), "{uses}");
    }
}

#[test]
fn appends_are_undone_in_any_order_across_crashes() {
    for seed in 0..24 {
        let mut rng = Rng::with_seed(seed);
        let (world, uses) = (World::new(), WRITERS[seed as usize % 3]);
        let header = if uses == "csv/write" { "n\n" } else { "" };
        let mut kept = Vec::new();
        match seed / 3 % 4 {
            0 => {}
            1 => world.put("x/out", ""),
            2 => world.put("x/out", header),
            _ => {
                world.put("x/out", format!("{header}1\n"));
                kept.push(1);
            }
        }
        let before = world.tree();
        let mut steps = Vec::new();
        for _ in 0..8 {
            let number = [1, 11, 2][rng.usize(..3)];
            let step = append(&world, uses, "x/out", number);
            step.crash(Verb::Run, rng.usize(..30));
            step.run().unwrap();
            steps.push((step, number));
        }
        rng.shuffle(&mut steps);
        while !steps.is_empty() {
            let mut expected = Vec::from_iter(steps.iter().map(|it| it.1).chain(kept.clone()));
            expected.sort_unstable();
            assert_eq!(numbers(&world, "x/out"), expected, "seed {seed}");
            let (step, _) = steps.pop().unwrap();
            step.crash(Verb::Undo, rng.usize(..50));
            assert_eq!(step.undo(), Ok(()), "seed {seed}");
        }
        assert_eq!(world.tree(), before, "seed {seed}");
    }
}

#[test]
fn an_equal_row_from_another_step_is_not_taken_for_one_that_was_cut_off() {
    let world = World::new();
    world.put("out", "0\n");
    let [first, second] = [(); 2].map(|()| append(&world, "jsonl/write", "out", 7));
    assert!(first.crash_when(Verb::Run, || world.text("out") != "0\n"));
    // The first still holds the lock, so this waits until it counts as abandoned.
    second.run().unwrap();
    assert_eq!(world.text("out"), "0\n7\n");
    first.run().unwrap();
    assert_eq!(world.tree(), [("out".into(), "0\\n7\\n7\\n".into())].into());
}

#[test]
fn half_a_row_is_replaced_when_the_step_runs_again() {
    let world = World::new();
    world.put("out", "0\n");
    let step = append(&world, "jsonl/write", "out", 12345);
    assert!(step.crash_when(Verb::Run, || world.text("out") != "0\n"));
    world.put("out", "0\n12");
    step.run().unwrap();
    assert_eq!(world.text("out"), "0\n12345\n");
}

#[test]
fn what_others_have_appended_is_never_lost() {
    for uses in WRITERS {
        let world = World::new();
        let step = append(&world, uses, "out", 1);
        step.run().unwrap();
        let mut file = std::fs::File::options()
            .append(true)
            .open(world.path("out"))
            .unwrap();
        file.write_all(b"2\n").unwrap();
        // Set here, since the clock's own time could look like this run's stamp by chance.
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        if uses == "file/append" {
            assert_fails(step.undo(), "changed", "since this step ran");
            assert_eq!(numbers(&world, "out"), [1, 2]);
        } else {
            step.undo().unwrap();
            assert_eq!(numbers(&world, "out"), [2]);
        }
    }
}

#[test]
fn an_append_and_its_undo_touch_only_the_ends_of_a_file() {
    let world = World::new();
    world.put("out", "n\n".to_owned() + &"0\n".repeat(40_000));
    let file = std::fs::File::options()
        .write(true)
        .open(world.path("out"))
        .unwrap();
    file.set_len(1 << 40).unwrap();
    let step = append(&world, "csv/write", "out", 1);
    step.run().unwrap();
    assert_eq!(
        file.metadata().unwrap().len(),
        (1 << 40) + "\n1\n".len() as u64
    );
    step.undo().unwrap();
    assert_eq!(file.metadata().unwrap().len(), 1 << 40);
}

#[test]
fn a_touch_is_undone_after_appends_that_were_undone_out_of_order() {
    let world = World::new();
    world.put("out", "0\n");
    let touch = world.step("file/touch", json!({"path": "/data/out"}));
    let [first, second] = [1, 2].map(|number| append(&world, "file/append", "out", number));
    for step in [&touch, &first, &second] {
        step.run().unwrap();
    }
    for step in [&first, &second, &touch] {
        step.undo().unwrap();
    }
    assert_eq!(world.text("out"), "0\n");
}
