//! Drawings of a workflow.

use backstitch_core::draw::{Format, TooLarge, draw};

use crate::support::*;

const ORDER: [(&str, &str); 2] = [
    (
        "order.yaml",
        r#"
description: Takes an order from the basket to the door
steps:
  customer: {uses: http/get, retry: 3}
  reserve: {uses: shop/reserve, with: {sku: A1}}
  review: {interrupt: , when: "${{ steps.customer.new }}"}
  pay:
    wait_for: [reserve, review]
    switch:
      on: ${{ steps.customer.method }}
      cases:
        - equals: card
          steps:
            charge: {compose: payment.yaml}
      default:
        steps:
          refuse: {flunk: Unknown method}
  ship:
    wait_for: pay
    map:
      source: ${{ steps.reserve.parcels }}
      concurrency: 4
      steps:
        label: {uses: http/post, undo: {uses: http/delete}}
  letter: {template: Thank you, wait_for: pay}
  notify: {uses: http/post, wait_for: [ship, letter, customer]}
"#,
    ),
    (
        "payment.yaml",
        "steps: {authorise: {uses: shop/charge}, capture: {uses: shop/charge, wait_for: authorise}}",
    ),
];

const FORMATS: [(&str, Format); 3] = [
    ("mermaid", Format::Mermaid),
    ("dot", Format::Dot),
    ("svg", Format::Svg),
];

#[test]
fn each_format_draws_the_same_order() {
    let plan = load_files(&ORDER).unwrap();
    for (name, format) in FORMATS {
        assert_golden(
            &format!("order_{name}"),
            &draw(&plan, format, true).unwrap(),
        );
        let closed = draw(&plan, format, false).unwrap();
        assert!(closed.contains("compose payment") && !closed.contains("authorise"));
    }
}

#[test]
fn every_step_of_every_kind_is_drawn() {
    let plan = load_files(&crate::plans::EVERYTHING).unwrap();
    let nested = [
        "give_up", "label", "send", "ask", "work", "write", "before", "after",
    ];
    for (_, format) in FORMATS {
        let drawing = draw(&plan, format, true).unwrap();
        for name in plan.body.positions.keys().map(|name| &**name).chain(nested) {
            assert!(drawing.contains(name), "{name}");
        }
    }
}

#[test]
fn names_stay_text() {
    let plan = load(r#"steps: {"\"] <b>&lt; `x` \\N $$": {sleep: "${{ '\e' }}"}, "direction LR": {collect: 1}}"#).unwrap();
    let expected = [
        "(\"#34;#93; #60;b#62;#38;lt#59; #96;x#96; #92;N #36;#36;<br>",
        r#"label="\"] <b>&amp;lt; `x` \\N $$\n"#,
        r#">"] &lt;b&gt;&amp;lt; `x` \N $$</text>"#,
    ];
    for ((_, format), expected) in FORMATS.into_iter().zip(expected) {
        let drawing = draw(&plan, format, false).unwrap();
        assert!(
            drawing.contains(expected) && !drawing.contains('\u{1b}'),
            "{drawing}"
        );
    }
    assert!(
        !draw(&plan, Format::Mermaid, false)
            .unwrap()
            .contains("direction LR")
    );
}

#[test]
fn what_is_too_large_to_draw_is_refused() {
    let doubling = crate::limits::load_doubling_compositions();
    assert!(draw(&doubling, Format::Svg, false).is_ok());
    assert!(matches!(
        draw(&doubling, Format::Dot, true),
        Err(TooLarge::Expanded)
    ));

    let tangle = crate::limits::workflow(1000, |number| match number {
        0 | 1 => "{collect: 0}".into(),
        _ => format!("{{collect: 0, wait_for: [s0, s{}]}}", number - 1),
    });
    let tangle = load(&tangle).unwrap();
    assert!(draw(&tangle, Format::Dot, false).is_ok());
    assert!(matches!(
        draw(&tangle, Format::Svg, false),
        Err(TooLarge::Picture)
    ));
}
