//! Each limit, just within it and past it. Test threads have small stacks, so recursion would show.

use std::fmt::Write;
use std::sync::Arc;

use backstitch_core::document::Document;
use backstitch_core::load::{MAX_FILE_SIZE, MAX_FILES, MAX_NESTING, MAX_STEPS};
use backstitch_core::plan::{Kind, Plan};

use crate::support::*;

const MANY: usize = 100_000;

pub fn workflow(count: usize, step: impl Fn(usize) -> String) -> String {
    (0..count).fold("steps:\n".into(), |mut text, number| {
        writeln!(text, " s{number}: {}", step(number)).unwrap();
        text
    })
}

fn collecting(value: &str) -> String {
    format!("steps:\n  a:\n    collect: {value}")
}

#[test]
fn a_long_chain_under_a_wide_fan_loads() {
    let chain = workflow(MANY, |number| match number + 1 {
        MANY => "{collect: 0}".into(),
        next => format!("{{collect: 0, wait_for: s{next}}}"),
    });
    let all: Vec<_> = (0..MANY).map(|number| format!("s{number}")).collect();
    let plan = load(&format!(
        "{chain} end: {{collect: 0, wait_for: [{}]}}",
        all.join(",")
    ))
    .unwrap();
    assert_eq!(plan.body.waits[MANY] as usize, MANY);
    assert_eq!(plan.body.dependants[MANY - 1], [MANY - 2, MANY]);
}

#[test]
fn a_long_cycle_and_many_mistakes_give_a_short_report() {
    let count = 20_000;
    let ring = workflow(count, |number| {
        format!("{{collect: 0, wait_for: s{}}}", (number + 1) % count)
    });
    assert!(only_problem(load(&ring)).ends_with("`s5` → 19993 more → `s19999`"));

    let lost = workflow(count, |number| {
        format!("{{collect: 0, wait_for: t{number}}}")
    });
    let diagnostics = load(&lost).unwrap_err();
    assert_eq!(
        (diagnostics.reported().len(), diagnostics.omitted()),
        (100, count - 100)
    );
    assert_eq!(
        diagnostics.reported()[0].help.as_deref(),
        Some("did you mean `s0`?")
    );
    assert!(diagnostics.to_string().ends_with("… and 19900 more"));
}

#[test]
fn steps_are_counted_inside_bodies_and_through_aliases() {
    let names: Vec<_> = (0..MAX_STEPS / 200)
        .map(|number| format!("t{number}: {{collect: 0}}"))
        .collect();
    let text = workflow(200, |number| match number {
        0 => format!("&group {{group: {{steps: {{{}}}}}}}", names.join(", ")),
        _ => "*group".into(),
    });
    assert_eq!(
        only_problem(load(&text)),
        "there are more than 200000 steps"
    );
}

#[test]
fn a_file_is_measured_with_its_aliases_written_out() {
    let large = vec![b' '; MAX_FILE_SIZE as usize + 1];
    assert_eq!(
        only_problem(load_files(&[("a.yaml", large)])),
        "the file is larger than 32MiB"
    );

    let laughs = (1..60).fold("a0: &a0 ha\n".to_owned(), |text, level| {
        format!("{text}a{level}: &a{level} [*a{0}, *a{0}]\n", level - 1)
    });
    let too_large = "with its aliases written out, the file is over 32MiB";
    assert_eq!(only_problem(load(&laughs)), too_large);
    assert_eq!(
        only_problem(Document::parse("a.yaml", laughs.as_bytes())),
        too_large
    );
}

#[test]
fn values_nest_a_hundred_deep() {
    let nested = |depth| "[".repeat(depth) + &"]".repeat(depth);
    load(&collecting(&nested(100))).unwrap();
    assert_eq!(
        only_problem(load(&collecting(&nested(101)))),
        "this nests more than 100 levels deep"
    );
    for deep in [nested(MANY), format!("\n      {}1", "- ".repeat(MANY))] {
        assert!(only_problem(load(&collecting(&deep))).starts_with("this nests more than"));
    }

    let data = |text: String| Document::parse("a.yaml", text.as_bytes());
    data(nested(100)).unwrap();
    assert_eq!(
        only_problem(data(nested(101))),
        "this nests more than 100 levels deep"
    );
    let through_an_alias = format!("- &a {}\n- [*a]", nested(99));
    assert_eq!(
        only_problem(data(through_an_alias)),
        "this nests more than 100 levels deep"
    );
}

#[test]
fn bodies_and_compositions_share_one_depth() {
    let nested = |depth, innermost: &str| {
        let open = "{steps: {a: {switch: {cases: [{when: true, ".to_owned()
            + &"steps: {a: {switch: {cases: [{when: true, ".repeat(depth - 1);
        format!("{open}steps: {{a: {innermost}}}{}}}", "}]}}}".repeat(depth))
    };
    let too_deep = "bodies and compositions nest more than 32 deep here";
    let expression = format!(
        "\"${{{{ {}{}1{} }}}}\"",
        "(".repeat(32),
        "not ".repeat(460),
        ")".repeat(32)
    );
    let deepest = format!(
        "{{collect: {}{expression}{}}}",
        "[".repeat(100),
        "]".repeat(100)
    );
    load(&nested(MAX_NESTING, &deepest)).unwrap();
    assert_eq!(
        only_problem(load(&nested(MAX_NESTING + 1, "{collect: 1}"))),
        too_deep
    );

    // The child is planned first at the top, where it fits.
    let composing = |depth| {
        let parent =
            nested(depth, "{compose: b.yaml}").replacen("{a:", "{top: {compose: b.yaml}, a:", 1);
        load_files(&[("a.yaml", parent), ("b.yaml", nested(20, "{collect: 1}"))])
    };
    composing(11).unwrap();
    assert_eq!(only_problem(composing(12)), too_deep);
}

/// Each file composes the next one twice.
pub fn load_doubling_compositions() -> Arc<Plan> {
    let file = |number: usize| match number {
        MAX_NESTING => "steps: {}".to_owned(),
        _ => workflow(2, |_| format!("{{compose: {}.yaml}}", number + 1)),
    };
    let names: Vec<_> = (0..=MAX_NESTING)
        .map(|number| format!("{number}.yaml"))
        .collect();
    let files: Vec<_> = names
        .iter()
        .enumerate()
        .map(|(number, name)| (&**name, file(number)))
        .collect();
    load_files(&files).unwrap()
}

#[test]
fn a_file_that_is_reached_in_billions_of_ways_is_planned_once() {
    let plan = load_doubling_compositions();
    let kinds = (&step(&plan, "s0").kind, &step(&plan, "s1").kind);
    assert!(matches!(kinds, (Kind::Compose(a), Kind::Compose(b)) if Arc::ptr_eq(a, b)));
}

#[test]
fn a_workflow_has_a_thousand_files_at_most() {
    let entry = workflow(MAX_FILES, |number| format!("{{compose: {number}.yaml}}"));
    let read = |name: &str| {
        Ok(if name == "a.yaml" {
            &entry
        } else {
            "steps: {}"
        }
        .into())
    };
    let draft = backstitch_core::load::Draft::parse("a.yaml", read).unwrap();
    assert_eq!(
        only_problem(draft.plan(&catalog(&draft))),
        "a workflow has at most 1000 files"
    );
}

#[test]
fn expressions_cannot_exhaust_the_stack() {
    let expression = |source: String| load(&collecting(&format!("\"${{{{ {source} }}}}\"")));
    for link in ["not ", "- ", "1 + ", "1 if true else "] {
        expression(link.repeat(120) + "1").unwrap();
        assert!(
            only_problem(expression(link.repeat(4000) + "1")).contains("500 names and operators")
        );
    }
    for link in [".a", "[0]", ".a()", "|abs"] {
        expression("context".to_owned() + &link.repeat(160)).unwrap();
        assert!(
            only_problem(expression("context".to_owned() + &link.repeat(4000))).contains("500")
        );
    }
    expression(format!("[{}]", "context.a, ".repeat(2000))).unwrap();
    assert_eq!(
        only_problem(expression("(".repeat(4000))),
        "brackets nest more than 32 deep here"
    );
    assert_eq!(
        only_problem(expression("1,".repeat(MANY))),
        "this expression is longer than 64KiB"
    );
}

#[test]
fn templates_cannot_exhaust_the_stack() {
    let template = |text: String| load(&format!("steps: {{a: {{template: '{text}'}}}}"));
    let nested = |depth| "{% if a %}".repeat(depth) + &"{% endif %}".repeat(depth);
    template(nested(64)).unwrap();
    template("{% set a = 1 %}{% if a %}{{ a }}{% elif b %}{% else %}{% endif %}".repeat(1000))
        .unwrap();
    let chain = format!("{{% if a %}}{}{{% endif %}}", "{% elif a %}".repeat(MANY));
    for text in [nested(65), chain, "{% set a %}".repeat(MANY)] {
        assert!(only_problem(template(text)).contains("more than 64 deep"));
    }
    assert!(only_problem(template(format!("{{{{ {}1 }}}}", "-".repeat(MANY)))).contains("500"));
}

#[test]
fn a_schema_that_doubles_through_references_is_refused() {
    let definitions: Vec<_> = (0..25)
        .map(|level| {
            format!(
                "d{level}: {{allOf: [{{$ref: '#/$defs/d{0}'}}, {{$ref: '#/$defs/d{0}'}}]}}",
                level + 1
            )
        })
        .collect();
    let text = format!(
        "inputs: {{a: {{$ref: '#/$defs/d0', $defs: {{{}, d25: {{}}}}}}}}\nsteps: {{}}",
        definitions.join(", ")
    );
    assert!(only_problem(load(&text)).contains("more than 10000 parts"));
}
