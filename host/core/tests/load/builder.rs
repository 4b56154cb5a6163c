//! Workflows made in Rust.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use backstitch_core::builder::*;
use backstitch_core::document::Document;
use backstitch_core::load::Draft;
use backstitch_core::plan::{Kind, Plan};
use backstitch_core::{Diagnostics, Json};
use serde_json::{Value, json};

use crate::plans::EVERYTHING;
use crate::support::{catalog, only_problem, step};

fn plan(workflow: &Workflow) -> Result<Arc<Plan>, Diagnostics> {
    let mut files = workflow.files();
    files.push((EVERYTHING[1].0.into(), EVERYTHING[1].1.into()));
    let draft = Draft::parse(&files[0].0, |name| {
        let (_, text) = files
            .iter()
            .find(|it| it.0 == name)
            .ok_or(io::ErrorKind::NotFound)?;
        Ok(text.clone().into())
    })?;
    draft.plan(&catalog(&draft))
}

fn everything() -> Workflow {
    let seconds = Duration::from_secs;
    let billing = Plugin::source("oci://registry.example.com/billing:1")
        .reuse(Reuse::Tenant)
        .allow_http(["https://pay.example.com"])
        .allow_secrets(["PAY_TOKEN"])
        .allow_dirs(["out:ro"])
        .allow_services(["ledger"]);
    let note = "shop/note";
    let hooks = Middleware::default()
        .init(note)
        .complete(note)
        .error(note)
        .halt(note)
        .event(note);
    let reserve = Step::uses("shop/reserve")
        .description("Holds the stock")
        .with(json!({"sku": expr("inputs.sku")}))
        .arg("quantity", expr("inputs.quantity"))
        .undo_retry(2)
        .may_use("http");
    let patiently = Retry::max(5)
        .on(["busy"])
        .backoff(Backoff::Linear)
        .delay(Duration::from_millis(200))
        .max_delay(seconds(2))
        .jitter(false);
    let refund = Call::new("http/delete")
        .arg("url", "https://pay.example.com/${{ result.id }}")
        .arg("key", expr("secrets.REFUND_KEY"))
        .options(json!({}))
        .timeout(seconds(60));
    let charge = Step::uses("billing/charge")
        .arg("cents", expr("steps.reserve.unit_price * inputs.quantity"))
        .options(json!({"token": expr("secrets.PAY_TOKEN")}))
        .retry(patiently)
        .timeout(seconds(10))
        .once()
        .exclusive()
        .undo(refund)
        .recover(expr("result.body"))
        .compensate(
            Call::new("http/post")
                .with(json!({"cents": expr("args.cents"), "why": expr("error.code")})),
        );
    let total = Step::collect(["steps.charge.id", "run.id", "context.region"].map(expr))
        .when(expr("inputs.quantity > 1"))
        .otherwise(json!([]));
    let letter = Step::template("Dear {{ name }}, that is ${{ price }}")
        .arg("name", "Ada")
        .arg("price", 5);
    let approve = Step::interrupt()
        .correlation_id("order-${{ run.id }}")
        .schema(json!({"type": "boolean"}))
        .timeout(seconds(2 * 86_400))
        .default(false);
    let route = Step::switch()
        .on(expr("steps.approve"))
        .case_equals(true, Body::default().step("note", Step::uses(note)))
        .case_when(
            expr("value is none"),
            Body::default().returns(expr("steps.total")),
        )
        .default(Body::default().step("give_up", Step::flunk("Not approved")));
    let ship = Step::map(expr("steps.reserve.parcels"))
        .item_name("parcel")
        .concurrency(4)
        .ordered(false)
        .collect_errors()
        .keep(false)
        .step(
            "label",
            Step::uses(note)
                .arg("to", expr("parcel.to"))
                .arg("number", expr("index")),
        )
        .returns(expr("steps.label.id"))
        .retry(1)
        .recover(json!([]));
    let pages = Call::new("shop/list")
        .arg("table", "orders")
        .options(json!({}))
        .timeout(seconds(5));
    let poll = Step::recurse()
        .arg("ready", false)
        .step("ask", Step::uses("http/get").with(expr("args")))
        .until(expr("result.ready"))
        .max_iterations(10);
    let session = Step::group()
        .arg("sku", "B2")
        .before("shop/reserve")
        .step("work", Step::collect(expr("args")))
        .after(note);
    let atomic = Step::around("shop/transaction")
        .arg("isolation", "serializable")
        .timeout(seconds(30))
        .step(
            "write",
            Step::uses("shop/post").arg("transaction", expr("args.id")),
        );

    Workflow::new("everything")
        .description("One of each")
        .plugin("shop", "./plugins/../shop.wasm")
        .plugin("billing", billing)
        .input("sku", Input::string())
        .input("anything", Input::any())
        .input(
            "quantity",
            Input::schema(json!({"type": "integer", "minimum": 1}))
                .default(1)
                .description("How many"),
        )
        .input(
            "card",
            Input::string().sensitive().transform(expr("value | trim")),
        )
        .context("region", "eu")
        .middleware(hooks)
        .concurrency(8)
        .deadline(seconds(5400))
        .lock("order-${{ inputs.sku }}")
        .step("reserve", reserve)
        .step("charge", charge)
        .step(
            "kept",
            Step::uses("shop/reserve").arg("sku", "A1").no_undo(),
        )
        .step("total", total)
        .step("letter", letter.escape_html())
        .step("log", Step::debug(expr("steps.letter")).level(Level::Info))
        .step(
            "refuse",
            Step::flunk("Sold out")
                .arg("sku", expr("inputs.sku"))
                .when(false),
        )
        .step(
            "pause",
            Step::sleep(seconds(300)).wait_for("log").wait_for("total"),
        )
        .step("approve", approve)
        .step("route", route)
        .step("ship", ship)
        .step(
            "rows",
            Step::map_pages(pages)
                .page_retry(2)
                .batch_size(500)
                .returns(expr("item.id")),
        )
        .step(
            "receipt",
            Step::compose("./parts/receipt.yaml").arg("id", expr("steps.charge.id")),
        )
        .step(
            "audit",
            Step::spawn("parts/receipt.yaml").arg("id", "audit"),
        )
        .step("poll", poll)
        .step("session", session)
        .step("atomic", atomic)
        .returns(expr("steps.charge.id"))
}

#[test]
fn the_builder_says_all_that_a_file_can() {
    let value = |text: &str| Value::from(Document::parse("a", text.as_bytes()).unwrap().value());
    let mut file = value(EVERYTHING[0].1);
    let long_forms = [
        ("/plugins/shop", json!({"source": "./plugins/../shop.wasm"})),
        ("/inputs/sku", json!({"type": "string"})),
        ("/inputs/anything", json!({})),
        ("/steps/reserve/undo_retry", json!({"max": 2})),
        ("/steps/charge/retry/max_delay", json!("2s")),
        ("/steps/log/level", json!("info")),
        ("/steps/ship/retry", json!({"max": 1})),
        ("/steps/rows/map/pages/retry", json!({"max": 2})),
    ];
    for (pointer, long) in long_forms {
        *file.pointer_mut(pointer).unwrap() = long;
    }
    assert_eq!(value(&everything().files()[0].1), file);
    plan(&everything()).unwrap();
}

#[test]
fn a_built_workflow_is_checked_as_a_file_is() {
    let one = Workflow::new("w").step("a", Step::collect(1));
    let twice = one.clone().step("a", Step::collect(2));
    assert_eq!(only_problem(plan(&twice)), "the key `a` is repeated");
    let lost = plan(&one.returns(expr("steps.b"))).unwrap_err();
    assert!(
        lost.to_string().contains(r#""return": "${{ steps.b }}""#),
        "{lost}"
    );
}

#[test]
fn children_in_memory_are_told_apart_by_content() {
    let child = |answer: u8| {
        Workflow::new("a/b")
            .input("x", Input::integer())
            .step("a", Step::collect(answer))
    };
    let parent = |x: Value| {
        Workflow::new("a/b")
            .step("first", Step::compose(child(1)).arg("x", x))
            .step("same", Step::spawn(child(1)).arg("x", 1))
            .step("other", Step::compose(child(2)).arg("x", 1))
    };
    assert_eq!(parent(1.into()).files().len(), 3);
    let planned = plan(&parent(1.into())).unwrap();
    let Kind::Compose(other) = &step(&planned, "other").kind else {
        panic!("it is not composed");
    };
    assert!(
        matches!(&step(other, "a").kind, Kind::Collect(value) if value.source().as_u64() == Some(2))
    );
    assert!(only_problem(plan(&parent("one".into()))).contains("not of type"));
}

#[test]
fn a_literal_is_never_evaluated() {
    let data =
        json!({"${{ key }}": ["${{ secrets.KEY }}", "{{ inputs.x }} {{{ $", "{{", "\u{7f}", 1]});
    let planned =
        plan(&Workflow::new("w").step("a", Step::collect(literal(data.clone())))).unwrap();
    let Kind::Collect(template) = &step(&planned, "a").kind else {
        panic!("it does not collect");
    };
    assert!(
        template
            .expressions()
            .iter()
            .all(|expression| &*expression.source == "'{{'")
    );
    assert_eq!(
        template.assemble(std::iter::repeat("{{".into())),
        Json::from(&data)
    );
}
