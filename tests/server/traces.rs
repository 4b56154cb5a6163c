//! Traces follow OpenTelemetry's conventions, its variables and W3C Trace Context.

use serde_json::{Value, json};

use super::gateway::GatewayClient;
use crate::support::Project;
use crate::support::mock::{Mock, Reply};
use crate::support::node::*;

const TRACEPARENT: &str = "00-4bf92f3577b34da6a3ce929d0e0e4736-00f067aa0ba902b7-01";
const JSON: (&str, &str) = ("OTEL_EXPORTER_OTLP_PROTOCOL", "http/json");

/// Answers with the status that the path names, or else 200.
fn mock() -> Mock {
    Mock::start(|asked| Reply::new(asked.path[1..].parse().unwrap_or(200)))
}

fn serve<'a>(project: &'a Project, flags: &str, variables: &[(&str, &str)]) -> Node<'a> {
    let variables = variables
        .iter()
        .map(|(name, value)| (*name, value.to_string()));
    project.serve_with(flags, &Vec::from_iter(variables))
}

fn each<'a>(value: &'a Value, name: &str) -> impl Iterator<Item = &'a Value> + use<'a> {
    value[name].as_array().into_iter().flatten()
}

fn attribute<'a>(of: &'a Value, key: &str) -> &'a str {
    let found = each(of, "attributes").find(|it| it["key"] == key);
    found.map_or("", |it| text(&it["value"]["stringValue"]))
}

fn spans(collector: &Mock) -> Vec<Value> {
    let exports = collector.seen().into_iter();
    let exports: Vec<Value> = exports
        .map(|it| serde_json::from_slice(&it.body).unwrap())
        .collect();
    let scopes = exports
        .iter()
        .flat_map(|it| each(it, "resourceSpans"))
        .flat_map(|it| each(it, "scopeSpans"));
    scopes.flat_map(|it| each(it, "spans")).cloned().collect()
}

fn route_to(project: &Project, targets: &[String]) {
    let config = format!(
        "[services.app]\ntargets = {targets:?}\n[[routes]]\nlisten = '127.0.0.1:0'\nservice = 'app'"
    );
    project.write("gateway.toml", config);
}

#[test]
fn only_spans_that_failed_have_an_error_status() {
    let (project, collector, target) = (Project::new(), mock(), mock());
    let origin = target.origin();
    // The first is closed, which the second makes up for.
    let closed = format!("http://127.0.0.1:{}", test_postgres::free_port());
    route_to(&project, &[closed, origin.clone()]);
    let token = project.add_tenant(&format!("acme --allow-http {origin}"));
    let flags = format!(
        "--config gateway.toml --otlp-endpoint {}",
        collector.origin()
    );
    let node = serve(&project, &flags, &[JSON]);
    let acme = node.client(&token);
    acme.deploy("w", &format!("{{inputs: {{status: integer}}, steps: {{a: {{uses: http/get, with: {{url: '{origin}/${{{{ inputs.status }}}}'}}}}}}}}"));
    acme.finish("w", "good", json!({"status": 200}));
    let failed = acme.finish("w", "bad", json!({"status": 404}));
    acme.get("/v1/runs/absent").is(404);
    for status in [200, 200, 404, 503] {
        let request = GatewayClient::of(&node).post(&format!("/{status}"), &json!({}));
        assert_eq!(request.send().unwrap().status(), status);
    }
    project.run_sql("DROP TABLE tokens");
    let broken = acme.get("/v1/workflows").status;
    node.stop();

    let spans = spans(&collector);
    let errors = spans.iter().filter(|span| span["status"]["code"] == 2);
    let mut errors: Vec<_> = errors
        .map(|span| format!("{} {}", text(&span["name"]), attribute(span, "error.type")))
        .collect();
    errors.sort();
    let code = text(&failed["errors"][0]["code"]);
    assert_eq!(
        errors,
        [
            &format!("GET /v1/workflows {broken}"),
            &format!("call {code}"),
            "gateway.request 503",
            "run failed"
        ]
    );
}

#[test]
fn tracestate_goes_wherever_traceparent_does() {
    let collector = mock();
    for (variables, expected) in [
        (&[][..], "a=1,b=2"),
        (
            &[JSON, ("OTEL_EXPORTER_OTLP_ENDPOINT", &collector.origin())],
            "a=1,b=2",
        ),
        (&[("OTEL_PROPAGATORS", "none")], ""),
    ] {
        let (project, target) = (Project::new(), mock());
        let origin = target.origin();
        let token = project.add_tenant(&format!("acme --allow-http {origin}"));
        let node = serve(&project, "", variables);
        let acme = node.client(&token);
        let foreign = TRACEPARENT.replace("4bf9", "1111");
        let steps = format!(
            "ask: {{interrupt: {{}}}}, own: {{uses: http/get, with: {{url: '{origin}'}}, wait_for: ask}},
             other: {{uses: http/get, with: {{url: '{origin}', headers: {{traceparent: {foreign}}}}}, wait_for: own}}"
        );
        acme.deploy("w", &format!("steps: {{{steps}}}"));
        let start = acme
            .request("POST", "/v1/workflows/w/runs?wait=200s")
            .json(&json!({"id": "a"}));
        send(
            start
                .header("traceparent", TRACEPARENT)
                .header("tracestate", "a=1")
                .header("tracestate", "b=2"),
        )
        .is(200);
        acme.post("/v1/runs/a/resume?wait=200s", json!({"payload": null}))
            .ok();
        node.stop();
        let [own, other] = &target.seen()[..] else {
            panic!("{variables:?}")
        };
        assert_eq!(
            (own.header("tracestate"), other.header("tracestate")),
            (expected, "")
        );
        assert_eq!(own.header("traceparent").is_empty(), expected.is_empty());
    }
    let mut traced = spans(&collector);
    traced.retain(|span| TRACEPARENT.contains(text(&span["traceId"])));
    assert!(traced.len() >= 4 && traced.iter().all(|span| span["traceState"] == "a=1,b=2"));
}

#[test]
fn the_gateway_drops_a_tracestate_only_with_its_traceparent() {
    let (project, collector, target) = (Project::new(), mock(), mock());
    route_to(&project, &[target.origin()]);
    let node = project.serve(&format!(
        "--config gateway.toml --otlp-endpoint {}",
        collector.origin()
    ));
    for parent in [TRACEPARENT, "malformed"] {
        let request = GatewayClient::of(&node).post("/", &json!({}));
        send(
            request
                .header("traceparent", parent)
                .header("tracestate", "a=1"),
        )
        .is(200);
    }
    let seen = target.seen();
    assert_eq!(
        Vec::from_iter(seen.iter().map(|it| it.header("tracestate"))),
        ["a=1", ""]
    );
}

/// What a collector gets from a node that answers one request. `COLLECTOR` stands for its origin.
fn exported(variables: &[(&str, &str)]) -> Vec<crate::support::mock::Received> {
    let (project, collector) = (Project::new(), mock());
    let origin = collector.origin();
    let values: Vec<_> = variables
        .iter()
        .map(|it| it.1.replace("COLLECTOR", &origin))
        .collect();
    let mut all = vec![("OTEL_EXPORTER_OTLP_ENDPOINT", &*origin)];
    all.extend(
        variables
            .iter()
            .zip(&values)
            .map(|(it, value)| (it.0, &**value)),
    );
    let node = serve(&project, "", &all);
    node.client("").get("/healthz").is(200);
    node.stop();
    collector.seen()
}

#[test]
fn the_standard_variables_say_what_is_sent_and_where() {
    let sent = exported(&[
        ("OTEL_EXPORTER_OTLP_TRACES_ENDPOINT", "COLLECTOR/as/given"),
        ("OTEL_EXPORTER_OTLP_TRACES_PROTOCOL", "HTTP/JSON"),
        ("OTEL_EXPORTER_OTLP_TRACES_HEADERS", ""),
        (
            "OTEL_EXPORTER_OTLP_HEADERS",
            "authorization=Basic%20YQ==, x-b = 2",
        ),
        ("OTEL_RESOURCE_ATTRIBUTES", "service.name=shop,zone=a%2Cb"),
        ("OTEL_SERVICE_NAME", ""),
    ]);
    let [sent] = &sent[..] else {
        panic!("{}", sent.len())
    };
    assert_eq!(
        (
            &*sent.path,
            sent.header("authorization"),
            sent.header("x-b")
        ),
        ("/as/given", "Basic YQ==", "2")
    );
    let body: Value = serde_json::from_slice(&sent.body).unwrap();
    let resource = &body["resourceSpans"][0]["resource"];
    assert_eq!(
        (
            attribute(resource, "service.name"),
            attribute(resource, "zone")
        ),
        ("shop", "a,b")
    );

    let sent = &exported(&[("OTEL_EXPORTER_OTLP_COMPRESSION", "gzip")])[0];
    assert_eq!(
        (
            &*sent.path,
            sent.header("content-type"),
            sent.header("content-encoding"),
            &sent.body[..2]
        ),
        (
            "/v1/traces",
            "application/x-protobuf",
            "gzip",
            &[0x1f, 0x8b][..]
        )
    );
    for variable in [
        ("OTEL_SDK_DISABLED", "TRUE"),
        ("OTEL_TRACES_EXPORTER", "none"),
        ("OTEL_TRACES_SAMPLER", "Always_Off"),
    ] {
        assert!(exported(&[variable]).is_empty(), "{variable:?}");
    }
}

#[test]
fn a_value_that_is_ignored_and_a_collector_that_refuses_are_logged() {
    let (project, collector) = (Project::new(), Mock::start(|_| Reply::new(401)));
    let node = serve(
        &project,
        &format!("--otlp-endpoint {}", collector.origin()),
        &[
            ("OTEL_EXPORTER_OTLP_PROTOCOL", "grpc"),
            ("OTEL_BSP_SCHEDULE_DELAY", "1"),
        ],
    );
    node.client("").get("/healthz").is(200);
    crate::support::eventually("both are logged", || {
        let log = node.process.stderr();
        (log.contains("OTEL_EXPORTER_OTLP_PROTOCOL is ignored") && log.contains("status code: 401"))
            .then_some(())
    });
}

#[test]
fn a_collector_can_have_a_private_certificate_and_ask_for_ours() {
    let project = Project::new();
    for name in ["collector", "node"] {
        project.openssl(&format!("req -x509 -nodes -newkey rsa:2048 -subj /CN=127.0.0.1 -keyout {name}.key -out {name}.crt"));
    }
    let port = test_postgres::free_port();
    let words = format!(
        "s_server -www -accept 127.0.0.1:{port} -cert collector.crt -key collector.key -Verify 1 -verify_return_error -CAfile node.crt"
    );
    let mut command = std::process::Command::new("openssl");
    project.set_up(command.args(words.split(' ')));
    let mut collector = project.spawn(&mut command);
    crate::support::eventually("it listens", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).ok()
    });
    let node = serve(
        &project,
        &format!("--otlp-endpoint https://127.0.0.1:{port}"),
        &[
            ("OTEL_EXPORTER_OTLP_CERTIFICATE", "collector.crt"),
            ("OTEL_EXPORTER_OTLP_CLIENT_CERTIFICATE", "node.crt"),
            ("OTEL_EXPORTER_OTLP_CLIENT_KEY", "node.key"),
            ("OTEL_BSP_SCHEDULE_DELAY", "1"),
        ],
    );
    node.client("").get("/healthz").is(200);
    // A client shows its own certificate only once it has accepted the server's.
    collector.await_stderr("verify return:1");
}
