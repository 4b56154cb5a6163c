//! What the routes give.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader};
use std::sync::atomic::{AtomicBool, Ordering};

use serde_json::{Value, json};

use crate::support::node::*;
use crate::support::{Project, eventually};

#[test]
fn a_run_keeps_its_version_and_its_id_outlasts_a_deployment() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    let version = |word| {
        acme.deploy(
            "order",
            &format!("{ASK}    return: ${{{{ '{word} ' ~ steps.ask }}}}"),
        )
    };
    assert_eq!([version("old"), version("old")], [1, 1]);
    acme.finish("order", "a", json!({"key": "a"}));
    assert_eq!(version("new"), 2);
    acme.finish("order", "b", json!({"key": "b"}));

    assert_eq!(
        acme.start("order", "a", json!({"key": "a"}))["status"],
        "halted"
    );
    acme.post(
        "/v1/workflows/order/runs",
        json!({"id": "a", "inputs": {"key": "c"}}),
    )
    .is(409)
    .says("other inputs");
    assert_eq!(acme.get("/v1/runs/a/origin").ok()["version"], 1);
    assert_eq!(
        acme.get("/v1/workflows/order").ok()["versions"]
            .as_array()
            .unwrap()
            .len(),
        2
    );

    send(acme.request("DELETE", "/v1/workflows/order")).is(200);
    acme.post("/v1/workflows/order/runs", json!({})).is(404);
    assert_eq!(
        acme.post("/v1/interrupts/a?wait=200s", json!("yes")).ok()["result"],
        "old yes"
    );
    assert_eq!(
        acme.post("/v1/runs/b/resume?wait=200s", json!({"payload": "no"}))
            .ok()["result"],
        "new no"
    );
    assert!(
        acme.post("/v1/interrupts/a", json!("again"))
            .is(404)
            .headers
            .contains_key("retry-after")
    );
}

#[test]
fn values_are_exact_everywhere() {
    const VALUE: &str = r#"{"z":18446744073709551615,"a":[-9223372036854775808,9007199254740993,0.1,false,"",null]}"#;
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy(
        "echo",
        "
        inputs: {v: object}
        steps:
          echo: {uses: kit/echo, with: '${{ inputs.v }}'}
          ask: {interrupt: {}, wait_for: echo}
        ",
    );
    let post = |path: &str, body: String| send(acme.request("POST", path).body(body)).is(200);
    post(
        "/v1/workflows/echo/runs?wait=200s",
        format!(r#"{{"id": "a", "inputs": {{"v": {VALUE}}}}}"#),
    );
    post(
        "/v1/runs/a/resume?wait=200s",
        format!(r#"{{"payload": {VALUE}}}"#),
    )
    .says(VALUE);
    for path in ["", "/details", "/origin", "/events", "/step?path=echo"] {
        acme.get(&format!("/v1/runs/a{path}")).is(200).says(VALUE);
    }
    assert!(acme.run("show a --json").exits(0).stdout.contains(VALUE));
}

#[test]
fn paging_under_inserts_drops_and_repeats_nothing() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("hello", HELLO);
    let start = || text(&acme.post("/v1/workflows/hello/runs", json!({})).ok()["id"]).to_owned();
    let earlier: BTreeSet<_> = (0..40).map(|_| start()).collect();

    let (mut listed, is_done) = (Vec::new(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        scope.spawn(|| {
            (0..300)
                .take_while(|_| !is_done.load(Ordering::SeqCst))
                .for_each(|_| _ = start())
        });
        let mut query = String::new();
        loop {
            let page = acme.get(&format!("/v1/runs?limit=7{query}")).ok();
            listed.extend(
                page["runs"]
                    .as_array()
                    .unwrap()
                    .iter()
                    .map(|run| text(&run["id"]).to_owned()),
            );
            let Some(next) = page["next"].as_str() else {
                break;
            };
            query = format!("&cursor={next}");
            start();
        }
        is_done.store(true, Ordering::SeqCst);
    });
    let distinct: BTreeSet<_> = listed.iter().cloned().collect();
    assert_eq!(distinct.len(), listed.len());
    assert!(distinct.is_superset(&earlier));
    assert_eq!(
        acme.get("/v1/runs?status=stuck").ok(),
        json!({"runs": [], "next": null})
    );
}

/// The id and the words of each event.
fn events(lines: impl Iterator<Item = String>) -> impl Iterator<Item = String> {
    let mut id = String::new();
    lines.filter_map(move |line| {
        id = line.strip_prefix("id: ").unwrap_or(&id).into();
        let event: Value = serde_json::from_str(line.strip_prefix("data: ")?).unwrap();
        Some(format!(
            "{id} {} {}",
            text(&event["event"]),
            text(&event["step"])
        ))
    })
}

#[test]
fn any_node_streams_a_runs_events_and_resumes_the_stream() {
    let project = Project::new();
    let (token, reader) = (
        project.add_tenant("acme"),
        project.run("token add acme").stdout,
    );
    let (driver, other) = (project.serve(""), project.serve(""));
    let acme = driver.client(&token);
    acme.deploy(
        "ask",
        &format!("{ASK}      note: {{debug: '${{{{ steps.ask }}}}'}}"),
    );
    acme.start("ask", "a", json!({}));
    let follow = |token| {
        let stream = other
            .client(token)
            .request("GET", "/v1/runs/a/events")
            .send()
            .unwrap();
        events(BufReader::new(stream).lines().map(Result::unwrap))
    };

    let mut cut_off = follow(reader.trim());
    assert_eq!(cut_off.next().unwrap(), "1 run_start ask");
    project.run(&format!("token revoke {reader}")).exits(0);
    assert_eq!(cut_off.next(), None);

    let mut live = follow(&token);
    assert_eq!(live.next().unwrap(), "1 run_start ask");
    std::thread::scope(|scope| {
        let there = other.client(&token);
        acme.post("/v1/interrupts/key", json!("yes")).is(200);
        assert_eq!(
            scope.spawn(move || there.wait("a")).join().unwrap()["status"],
            "succeeded"
        );
    });
    let rest = [
        "2 run_complete ask",
        "3 run_start note",
        "4 run_complete note",
    ];
    assert_eq!(live.collect::<Vec<_>>(), rest);
    let resumed = send(
        acme.request("GET", "/v1/runs/a/events")
            .header("last-event-id", "2"),
    )
    .is(200);
    assert_eq!(
        events(resumed.text.lines().map(Into::into)).collect::<Vec<_>>(),
        rest[1..]
    );
    acme.get("/v1/runs/a/events?all=true")
        .says(r#""message":"yes""#)
        .says(r#""status":"succeeded""#);
}

#[test]
fn a_large_runs_steps_are_paged_filtered_and_kept_up_to_date() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    let workflow = "
        inputs: {items: array, pin: {type: string, default: '4242', sensitive: true}}
        steps:
          ship:
            map:
              source: ${{ inputs.items }}
              on_error: collect
              steps:
                label: {debug: '${{ item.name }}'}
          ask: {interrupt: {schema: {type: boolean}}, wait_for: ship}
    ";
    acme.deploy("ship", workflow);
    let mut items: Vec<_> = (0..1200)
        .map(|number| json!({"name": format!("parcel {number}")}))
        .collect();
    items[700] = json!({});
    acme.finish("ship", "a", json!({"items": items, "pin": "9999"}));
    let page = |query: &str| acme.get(&format!("/v1/runs/a/steps?{query}")).ok();
    let paths = |query: &str| {
        page(query)["steps"]
            .as_array()
            .unwrap()
            .iter()
            .map(|row| text(&row["step"]).to_owned())
            .collect::<Vec<_>>()
    };

    assert_eq!(paths("parent="), ["ship", "ask"]);
    assert_eq!(
        paths("parent=ship&offset=1198"),
        ["ship[1198]/label", "ship[1199]/label"]
    );
    assert_eq!(
        paths("shape=ship/label&last_event=run_error"),
        ["ship[700]/label"]
    );
    let first = page("limit=1");
    assert_eq!(
        (&first["total"], &first["steps"][0]["progress"]["done"]),
        (&json!(1202), &json!(1200))
    );
    assert_eq!(
        first["shapes"]["ship/label"],
        json!({"run_complete": 1199, "run_error": 1})
    );
    assert_eq!(
        acme.get("/v1/runs/a/step?path=ship[1100]/label").ok()["logs"][0]["message"],
        "parcel 1100"
    );
    assert_eq!(
        acme.get("/v1/runs/a/step?path=ask").ok()["payload_schema"],
        json!({"type": "boolean"})
    );

    acme.post("/v1/runs/a/resume", json!({"payload": 7}))
        .is(409)
        .says("does not fit");
    acme.post("/v1/runs/a/resume", json!({"payload": true}))
        .is(200);
    eventually("the table has the answer", || {
        (page("limit=0")["shapes"]["ask"] == json!({"run_complete": 1})).then_some(())
    });

    assert!(
        !acme
            .get("/v1/runs/a/graph")
            .is(200)
            .says(r#"<g data-step="label">"#)
            .text
            .contains("<style")
    );
    let inputs = acme.get("/v1/workflows/ship").ok()["inputs"].take();
    assert_eq!(
        (&inputs["required"], &inputs["properties"]["pin"]),
        (
            &json!(["items"]),
            &json!({"type": "string", "sensitive": true, "writeOnly": true})
        )
    );
    assert_eq!(
        acme.get("/v1/runs/a/origin").ok()["inputs"],
        json!({"items": items})
    );
}

#[test]
fn every_error_is_a_problem_document_with_a_cause() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy("ask", ASK);
    let start = |body: &str| {
        send(
            acme.request("POST", "/v1/workflows/ask/runs")
                .body(body.to_owned()),
        )
    };
    start("{").is(400).says("line 1");
    start(r#"{"input": {}}"#)
        .is(400)
        .says("unknown field `input`");
    start(r#"{"id": 5}"#).is(400).says("id: invalid type");
    start(&format!(r#"{{"inputs": {{"key": {}"#, "[".repeat(100_000))).is(400);
    start(r#"{"id": ".."}"#).is(422);
    assert_eq!(
        start(r#"{"inputs": {"key": 1, "other": 2}}"#)
            .is(422)
            .json()["errors"]
            .as_array()
            .unwrap()
            .len(),
        2
    );
    acme.get("/v1/runs?status=done").is(400).says("succeeded");
    acme.get("/v1/runs?cursor=x").is(422);
    acme.get("/v1/runs/a?wait=soon").is(400);
    acme.get("/v1/runs/a%00").is(400);
    acme.get("/v1/runs/%ff").is(400);
    acme.get("/v2").is(404).says("openapi.json");
    assert!(
        send(acme.request("DELETE", "/v1/runs"))
            .is(405)
            .headers
            .contains_key("allow")
    );

    // An id is written in full, and may hold what a URL reserves.
    let generated = start("").ok();
    acme.get(&format!("/v1/runs/{}", &text(&generated["id"])[..20]))
        .is(404);
    acme.start("ask", "a/b c?é", json!({"key": "other"}));
    assert_eq!(acme.wait("a%2Fb%20c%3F%C3%A9")["id"], "a/b c?é");
}

#[test]
fn answers_fit_the_openapi_document() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("");
    let acme = node.client(&token);
    acme.deploy(
        "w",
        "steps: {note: {debug: hello}, fail: {flunk: no, wait_for: note}}",
    );
    acme.finish("w", "a", json!({}));
    let (document, mut checked) = (acme.get("/openapi.json").ok(), 0);
    for (route, methods) in document["paths"].as_object().unwrap() {
        let mut schema =
            methods["get"]["responses"]["200"]["content"]["application/json"]["schema"].clone();
        if schema.is_object() {
            schema["components"] = document["components"].clone();
            let path = route
                .replace("{name}", "w")
                .replace("{id}/step", "a/step")
                .replace("{id}", "a");
            let is_operators = path == "/v1/targets";
            let answer = node
                .client(if is_operators {
                    crate::support::node::METRICS_TOKEN
                } else {
                    &token
                })
                .get(&if path.ends_with("/step") {
                    path + "?path=note"
                } else {
                    path
                })
                .ok();
            assert_eq!(
                jsonschema::validate(&schema, &answer).map_err(|error| error.to_string()),
                Ok(()),
                "{route}"
            );
            assert!(!jsonschema::is_valid(&schema, &json!([])), "{route}");
            checked += 1;
        }
    }
    assert_eq!(checked, 11);
}
