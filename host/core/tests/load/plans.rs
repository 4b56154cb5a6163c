//! What a good workflow turns into.

use std::sync::Arc;
use std::time::Duration;

use backstitch_core::load::{Allow, PluginSource, Reuse};
use backstitch_core::plan::{Backoff, Kind, Level, Plan, Retry, Source, Test, Undo, Uses};

use crate::support::*;

pub const EVERYTHING: [(&str, &str); 2] = [
    ("main.yaml", include_str!("everything.yaml")),
    (
        "parts/receipt.yaml",
        "plugins: {mail: ../mail.wasm}\ninputs: {id: string}\nsteps: {send: {uses: mail/post}}",
    ),
];

fn everything() -> Arc<Plan> {
    load_files(&EVERYTHING).unwrap()
}

macro_rules! kind {
    ($plan:expr, $name:expr, $pattern:pat) => {
        let $pattern = &step(&$plan, $name).kind else {
            panic!("{} is of another kind", $name);
        };
    };
}

fn uses<'a>(plan: &'a Plan, name: &str) -> &'a Uses {
    kind!(plan, name, Kind::Uses(uses));
    uses
}

#[test]
fn the_top_level_is_read() {
    let plan = everything();
    assert_eq!((&*plan.name, &*plan.file), ("everything", "main.yaml"));
    assert_eq!(plan.context, json(r#"{"region": "eu"}"#));
    assert_eq!(plan.concurrency, Some(8));
    assert_eq!(plan.deadline, Some(Duration::from_secs(5400)));
    assert!(plan.lock.as_ref().unwrap().mentions("inputs"));
    assert_eq!(
        &*plan.middleware[0].halt.as_ref().unwrap().plugin,
        "main.yaml#shop"
    );
    assert_eq!(plan.inputs["quantity"].default, Some(json("1")));
    assert!(plan.inputs["card"].sensitive && plan.inputs["card"].transform.is_some());
    assert!(!plan.inputs["sku"].sensitive);
}

#[test]
fn a_draft_lists_its_files_and_plugins() {
    let draft = draft(&EVERYTHING).unwrap();
    assert_eq!(draft.sources().collect::<Vec<_>>(), EVERYTHING);

    let plugin = |id: &str| {
        draft
            .plugins()
            .iter()
            .find(|plugin| &*plugin.id == id)
            .unwrap()
    };
    assert_eq!(draft.plugins().len(), 4);
    assert_eq!(
        plugin("main.yaml#shop").source,
        PluginSource::Path("shop.wasm".into())
    );
    assert_eq!(
        plugin("parts/receipt.yaml#mail").source,
        PluginSource::Path("mail.wasm".into())
    );
    assert_eq!(plugin("main.yaml#http").source, PluginSource::Undeclared);
    assert_eq!(
        plugin("main.yaml#http").secrets,
        ["REFUND_KEY".into()].into()
    );

    let billing = plugin("main.yaml#billing");
    assert_eq!(
        billing.source,
        PluginSource::Oci("oci://registry.example.com/billing:1".into())
    );
    assert_eq!(
        (billing.reuse, plugin("main.yaml#shop").reuse),
        (Reuse::Tenant, Reuse::Call)
    );
    assert_eq!(billing.secrets, ["PAY_TOKEN".into()].into());
    let allow = [
        ("dirs", "out:ro"),
        ("http", "https://pay.example.com"),
        ("services", "ledger"),
        ("secrets", "PAY_TOKEN"),
    ];
    let allow = Allow::from(allow.map(|(kind, entry)| (kind.into(), vec![entry.into()])));
    assert_eq!(billing.allow, allow);
}

#[test]
fn a_call_has_its_undo_and_compensation() {
    let plan = everything();
    let (reserve, charge) = (uses(&plan, "reserve"), uses(&plan, "charge"));
    assert!(matches!(reserve.undo, Undo::Plugin) && reserve.can_compensate && !reserve.once);
    assert_eq!(reserve.may_use, ["main.yaml#http".into()]);
    assert_eq!(reserve.undo_retry.as_ref().unwrap().max, Some(2));
    assert!(matches!(uses(&plan, "kept").undo, Undo::Never));
    assert!(matches!(&charge.undo, Undo::Supplied(call) if &*call.target.step == "delete"));
    assert!(charge.once && !charge.can_compensate && charge.call.options.is_some());
    assert_eq!(charge.call.timeout, Some(Duration::from_secs(10)));

    let charge = step(&plan, "charge");
    let compensate = charge.compensate.as_ref().unwrap();
    assert!(compensate.call.is_some() && compensate.recover.is_some());
    assert!(charge.exclusive && charge.with.is_none());
    let retry = Retry {
        max: Some(5),
        on: Some(vec!["busy".into()]),
        backoff: Backoff::Linear,
        delay: Duration::from_millis(200),
        max_delay: Duration::from_secs(2),
        is_max_delay_written: true,
        jitter: false,
    };
    assert_eq!(charge.retry.as_deref(), Some(&retry));
}

#[test]
fn retry_has_its_defaults() {
    let retry = |written: &str| {
        let plan = load(&format!(
            "steps: {{a: {{uses: http/get, retry: {written}}}}}"
        ))
        .unwrap();
        step(&plan, "a").retry.clone().unwrap()
    };
    let three = Retry {
        max: Some(3),
        on: None,
        ..Retry::ON_REQUEST
    };
    assert_eq!((&*retry("3"), &*retry("{}")), (&three, &three));
    assert_eq!(retry("0").max, Some(0));
    assert_eq!(retry("{delay: 1m}").max_delay, Duration::from_secs(60));
}

#[test]
fn each_kind_keeps_its_settings() {
    let plan = everything();
    kind!(
        plan,
        "letter",
        Kind::Template {
            text,
            escape_html: true
        }
    );
    assert!(text.ends_with("${{ price }}"));
    kind!(plan, "log", Kind::Debug(_, Level::Info));
    kind!(plan, "approve", Kind::Interrupt(interrupt));
    assert_eq!(
        interrupt.settings.assemble(["7".into()]),
        json(r#"{"correlation_id": "order-7", "timeout": "2d", "default": false}"#)
    );
    assert!(
        interrupt
            .schema
            .as_ref()
            .unwrap()
            .check(&json("1"))
            .is_err()
    );

    kind!(plan, "route", Kind::Switch(switch));
    assert!(matches!(switch.cases[0].test, Test::Equals(_)));
    assert!(matches!(switch.cases[1].test, Test::When(_)) && switch.default.is_some());

    kind!(plan, "ship", Kind::Map(ship));
    assert_eq!(
        (ship.alias.as_deref(), ship.concurrency, ship.batch_size),
        (Some("parcel"), 4, 100)
    );
    assert!(!ship.ordered && ship.collect_errors && !ship.keep);
    kind!(plan, "rows", Kind::Map(rows));
    assert_eq!((rows.concurrency, rows.batch_size), (1, 500));
    assert!(rows.ordered && !rows.collect_errors && rows.keep);
    assert!(matches!(&rows.source, Source::Pages(uses, Some(_)) if uses.call.timeout.is_some()));

    kind!(plan, "receipt", Kind::Compose(composed));
    kind!(plan, "audit", Kind::Spawn(spawned));
    assert!(Arc::ptr_eq(composed, spawned) && &*composed.name == "receipt");
    kind!(plan, "poll", Kind::Recurse(poll));
    assert!(poll.until.is_some() && poll.max_iterations == Some(10));
    kind!(plan, "session", Kind::Group(group));
    assert!(matches!(group.before.as_ref().unwrap().undo, Undo::Plugin) && group.after.is_some());
    assert!(step(&plan, "session").with.is_some());
    kind!(plan, "atomic", Kind::Around(wrapper, _));
    assert!(wrapper.call.with.is_some() && wrapper.call.timeout.is_some());
    assert!(step(&plan, "atomic").with.is_none());
}

#[test]
fn every_mention_is_one_edge() {
    let plan = load(
        r#"
steps:
  d:
    uses: http/get
    wait_for: c
    with: {x: "${{ steps.a.x + steps.a.y }}", y: ["${{ steps['b'].items() | first }}"]}
    undo: {uses: http/get, with: {x: "${{ 1 if steps.e else 2 }}"}}
  a: {collect: "steps.d"}
  b: {collect: "${{ 'steps.d' ~ steps.a }}"}
  c: {collect: 1}
  e: {collect: 1}
"#,
    )
    .unwrap();
    assert_eq!(needs(step(&plan, "d")), ["c", "a", "b", "e"]);
    assert_eq!(plan.body.waits, [4, 0, 1, 0, 0]);
    assert_eq!(
        plan.body.dependants,
        [vec![], vec![0, 2], vec![0], vec![0], vec![0]]
    );
}

#[test]
fn names_resolve_to_the_nearest_scope_at_any_depth() {
    let plan = load(
        r#"
steps:
  far: {collect: 1}
  hidden: {collect: 1}
  limit: {collect: 1}
  outer:
    map:
      source: [[1]]
      as: row
      steps:
        hidden: {collect: 2}
        inner:
          map:
            source: ${{ item }}
            steps:
              leaf: {collect: "${{ [row, item, steps.far, steps.hidden] }}"}
            return: ${{ steps.leaf + steps.limit }}
"#,
    )
    .unwrap();
    assert_eq!(needs(step(&plan, "outer")), ["far", "limit"]);
    kind!(plan, "outer", Kind::Map(outer));
    assert_eq!(needs(&outer.body.steps[1]), ["far", "hidden", "limit"]);
    assert_eq!(outer.body.waits, [0, 1]);
}

#[test]
fn arguments_are_not_refused_for_what_an_expression_may_give() {
    for with in [
        r#"{sku: "${{ run.id }}", quantity: "${{ 1 }}"}"#,
        r#"{sku: "${{ run.id }}-x", quantity: 2, tags: ["${{ 'gift' }}"]}"#,
        r#"{sku: AB, quantity: 2, tags: "${{ [] }}"}"#,
        r#""${{ context }}""#,
    ] {
        load(&format!(
            "steps: {{a: {{uses: shop/reserve, with: {with}}}}}"
        ))
        .unwrap();
    }
}

#[test]
fn a_file_has_one_name_however_it_is_reached() {
    let files = [
        (
            "a.yaml",
            r"steps: {x: {compose: ./sub//b.yaml}, y: {compose: 'sub\b.yaml'}}",
        ),
        (
            "sub/b.yaml",
            "steps: {x: {compose: ../../up/./c.yaml}, y: {compose: /etc/d.yaml}}",
        ),
        ("../up/c.yaml", "steps: {}"),
        ("/etc/d.yaml", "steps: {}"),
    ];
    assert_eq!(draft(&files).unwrap().sources().collect::<Vec<_>>(), files);
    load_files(&files).unwrap();
}
