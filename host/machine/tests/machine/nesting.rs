//! Every kind of body, inside every other.

use backstitch_machine::{Setup, Status};
use serde_json::{Value, json};

use crate::sim::{Sim, plan, setup};

const KINDS: [&str; 8] = [
    "map", "pages", "switch", "compose", "recurse", "group", "around", "emit",
];

type Files = Vec<(String, String)>;

/// A step of this kind that runs `steps` once.
fn wrap(kind: &str, steps: Value, files: &mut Files) -> Value {
    match kind {
        "map" => json!({"map": {"source": [0], "concurrency": 2, "steps": steps}}),
        "pages" => {
            json!({"map": {"pages": {"uses": "t/pages", "with": {"total": 1}}, "steps": steps}})
        }
        "switch" => json!({"switch": {"on": 1, "cases": [{"equals": 1, "steps": steps}]}}),
        "recurse" => json!({"recurse": {"max_iterations": 1, "steps": steps}}),
        "group" => json!({"group": {"steps": steps}}),
        "around" => json!({"around": {"uses": "t/wrap", "steps": steps}}),
        "emit" => {
            json!({"group": {"steps": {format!("emit{}", steps.to_string().len()): {"uses": "t/do", "with": {"run": ["expand"], "steps": steps}}}}})
        }
        _ => {
            files.push((
                format!("{}.yaml", files.len()),
                json!({"steps": steps}).to_string(),
            ));
            json!({"compose": files[files.len() - 1].0})
        }
    }
}

/// `a`, `b` and `c` in the inner body, `d` after it in the outer one, and `e` after both.
fn nested(outer: &str, inner: &str, odd_one: (&str, &str)) -> Sim {
    let step = |name: &str, after: &[&str]| json!({"uses": "t/do", "wait_for": after, "with": {"run": [if odd_one.0 == name { odd_one.1 } else { "done" }]}});
    let mut files = Files::new();
    let inner = wrap(
        inner,
        json!({"a": step("a", &[]), "b": step("b", &["a"]), "c": step("c", &["b"])}),
        &mut files,
    );
    let outer = wrap(
        outer,
        json!({"inner": inner, "d": step("d", &["inner"])}),
        &mut files,
    );
    files.insert(
        0,
        (
            "main.yaml".into(),
            json!({"steps": {"outer": outer, "e": step("e", &["outer"])}}).to_string(),
        ),
    );
    let mut sim = Sim::new(
        plan(&files),
        Setup {
            concurrency: Some(1),
            ..setup()
        },
    );
    sim.resume().settle();
    sim
}

/// The calls to the lettered steps, with an undo in capitals.
fn letters(sim: &Sim) -> String {
    let letter = |call: &crate::sim::Call| {
        let name = call
            .invocation
            .path
            .rsplit('/')
            .next()
            .filter(|name| name.len() == 1)?;
        Some(if call.verb() == "undo" {
            name.to_uppercase()
        } else {
            name.into()
        })
    };
    sim.calls.iter().filter_map(letter).collect()
}

fn for_each_pair(check: impl Fn(&str, &str)) {
    for outer in KINDS {
        // Emitted steps may not name a file.
        for inner in KINDS
            .into_iter()
            .filter(|inner| (outer, *inner) != ("emit", "compose"))
        {
            println!("{inner} in {outer}");
            check(outer, inner);
        }
    }
}

#[test]
fn a_success_can_be_undone_later() {
    for_each_pair(|outer, inner| {
        let mut sim = nested(outer, inner, ("", ""));
        assert_eq!(
            (sim.outcome(), letters(&sim)),
            (r#"succeeded: "e""#.into(), "abcde".into())
        );
        sim.crash().undo(&[]);
        assert_eq!(
            (sim.outcome(), letters(&sim), sim.effects()),
            ("undone".into(), "abcdeEDCBA".into(), "".into())
        );
    });
}

#[test]
fn a_failure_inside_or_later_undoes_the_bodies() {
    for_each_pair(|outer, inner| {
        for (failing, calls) in [("c", "abcBA"), ("d", "abcdCBA"), ("e", "abcdeDCBA")] {
            let sim = nested(outer, inner, (failing, "declined"));
            let report = sim.run.report();
            assert_eq!(
                (report.status, letters(&sim), sim.effects()),
                (Status::Failed, calls.into(), "".into())
            );
            assert!(
                matches!(&report.errors[..], [error] if error.step.ends_with(failing) && &*error.failure.code == "declined"),
                "{report:?}"
            );
        }
    });
}

#[test]
fn a_halt_inside_is_resumed_inside() {
    for_each_pair(|outer, inner| {
        let mut sim = nested(outer, inner, ("b", "halt"));
        assert_eq!(
            (sim.outcome(), letters(&sim)),
            ("halted".into(), "ab".into())
        );
        sim.crash().resume().settle();
        assert_eq!(
            (sim.run.status(), letters(&sim)),
            (Status::Succeeded, "abcde".into())
        );
    });
}
