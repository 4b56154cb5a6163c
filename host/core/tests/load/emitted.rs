//! Steps that a plugin adds to a run.

use std::sync::Arc;

use backstitch_core::document::Document;
use backstitch_core::load::EmittedBy;
use backstitch_core::plan::{Kind, Step, Undo};

use crate::support::*;

fn emit_at(depth: usize, steps: &str) -> Result<Vec<Arc<Step>>, String> {
    let plan = load(
        "plugins: {billing: billing.wasm}\ninputs: {sku: string}\n\
         steps: {old: {collect: 1}, crawl: {uses: shop/note, may_use: [http]}}",
    )
    .unwrap();
    let steps = Document::parse("steps.yaml", steps.as_bytes()).unwrap();
    let is_step = |name: &str| plan.body.positions.contains_key(name);
    plan.check_emitted(
        steps.value(),
        &EmittedBy::step(step(&plan, "crawl"))?,
        &is_step,
        &["item".into()],
        depth,
    )
}

#[test]
fn emitted_steps_see_their_scope_and_each_other() {
    let steps = emit_at(
        0,
        r#"
        hold: {uses: shop/reserve, with: {sku: "${{ inputs.sku ~ item ~ steps.old }}"}}
        crawl: {uses: http/get, may_use: shop, with: {a: "${{ steps.crawl ~ steps.hold }}"}}
        after: {group: {return: "${{ steps.crawl }}"}}
        "#,
    )
    .unwrap();
    let needs: Vec<_> = steps.iter().map(|step| needs(step)).collect();
    assert_eq!(needs, [["old"], ["hold"], ["crawl"]]);
    assert!(matches!(&steps[0].kind, Kind::Uses(uses) if matches!(uses.undo, Undo::Plugin)));
}

#[test]
fn emitted_steps_get_nothing_that_their_emitter_was_not_given() {
    let cases = [
        (
            "{uses: http/get, with: {key: '${{ secrets.KEY }}'}}",
            "may not mention `secrets`",
        ),
        (
            "{uses: http/get, options: '${{ secrets }}'}",
            "`secrets` needs a name",
        ),
        ("{compose: main.yaml}", "may not name a file"),
        (
            "{group: {steps: {b: {spawn: main.yaml}}}}",
            "may not name a file",
        ),
        ("{uses: billing/charge}", "`billing` may not be used"),
        ("{uses: file/read}", "`file` may not be used"),
        (
            "{uses: http/get, may_use: [billing]}",
            "`billing` may not be used",
        ),
        (
            "{uses: http/get, undo: {uses: billing/charge}}",
            "`billing` may not be used",
        ),
        (
            "{group: {before: billing/charge}}",
            "`billing` may not be used",
        ),
        (
            "{map: {pages: {uses: billing/get}}}",
            "`billing` may not be used",
        ),
    ];
    for (step, expected) in cases {
        let message = emit_at(0, &format!("a: {step}")).unwrap_err();
        assert!(
            message.starts_with("in the emitted step `a`: ") && message.contains(expected),
            "{message}"
        );
    }
}

#[test]
fn emitted_steps_are_checked_like_written_ones() {
    let cases = [
        ("[]", "must be a map, not a list"),
        (
            "a: {collect: 1, wait_for: b}\nb: {collect: '${{ steps.a }}'}",
            "wait for each other",
        ),
        ("a: {collect: '${{ steps.a }}'}", "waits for itself"),
        (
            "a: {collect: 1}\nb: {collect: '${{ steps.gone }}'}",
            "step `b`: there is no step `gone`",
        ),
        ("a: {collect: '${{ args }}'}", "`args` is not defined here"),
        ("a: {uses: shop/reserve}", "needs the argument `sku`"),
        ("a: {colect: 1}", "did you mean `collect`?"),
        ("a/b: {collect: 1}", "cannot be called"),
    ];
    for (steps, expected) in cases {
        let message = emit_at(0, steps).unwrap_err();
        assert!(message.contains(expected), "{message}");
    }
    emit_at(31, "a: {group: {}}").unwrap();
    assert!(
        emit_at(32, "a: {group: {}}")
            .unwrap_err()
            .contains("more than 32 deep")
    );
}
