//! What one connection or one upload can cost.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::json;

use super::access::bundle_of;
use crate::support::node::*;
use crate::support::{Project, eventually, test_plugin};

fn connect(node: &Node, request: &str) -> TcpStream {
    let mut stream = TcpStream::connect(node.address()).unwrap();
    stream
        .set_read_timeout(Some(Duration::from_secs(200)))
        .unwrap();
    // It may be refused before it is all sent.
    _ = stream.write_all(request.as_bytes());
    stream
}

/// All that the server sends before it hangs up.
fn answer(mut stream: TcpStream) -> String {
    let mut bytes = Vec::new();
    let ended = stream.read_to_end(&mut bytes);
    assert!(
        ended
            .err()
            .is_none_or(|error| error.kind() == std::io::ErrorKind::ConnectionReset)
    );
    String::from_utf8_lossy(&bytes).into()
}

#[test]
fn large_and_slow_requests_are_cut_off() {
    let project = Project::new();
    let token = project.add_tenant("acme");
    let node = project.serve("--max-body 1KiB --max-bundle 2KiB --client-timeout 2s");
    let head = |line: &str, rest: &str| {
        format!("{line} HTTP/1.1\r\nhost: test\r\nauthorization: Bearer {token}\r\n{rest}")
    };
    let post = |rest: &str| head("POST /v1/interrupts/key", rest);
    let requests = [
        (
            post("content-length: 1000000000000\r\n\r\n"),
            "HTTP/1.1 413",
        ),
        (
            post(&format!(
                "transfer-encoding: chunked\r\n\r\n800\r\n{}\r\n",
                " ".repeat(0x800)
            )),
            "HTTP/1.1 413",
        ),
        (
            head("PUT /v1/workflows/w", "content-length: 2049\r\n\r\n"),
            "HTTP/1.1 413",
        ),
        (
            post(&format!("padding: {}\r\n\r\n", "x".repeat(200_000))),
            "HTTP/1.1 431",
        ),
        (post("content-length: 10\r\n\r\n[1,"), "HTTP/1.1 408"),
        (post("unfinished: "), ""),
        (String::new(), ""),
    ];
    let streams = requests
        .each_ref()
        .map(|(request, _)| connect(&node, request));
    for (stream, (request, expected)) in streams.into_iter().zip(&requests) {
        assert_eq!(
            format!("{:.12}", answer(stream)),
            *expected,
            "{request:.200}"
        );
    }
}

#[test]
fn a_client_that_does_not_read_loses_its_connection() {
    let project = Project::new();
    let node = project.serve("--max-connections 1 --client-timeout 1s");
    // The answers to these are more than the system's buffers hold.
    let _deaf = connect(
        &node,
        &"GET /openapi.json HTTP/1.1\r\nhost: test\r\n\r\n".repeat(1200),
    );
    let metrics = node.metrics();
    let answered = metrics
        .lines()
        .find(|line| line.starts_with("backstitch_http_requests_total") && line.contains("openapi"))
        .unwrap();
    assert!(
        answered.rsplit(' ').next().unwrap().parse::<u32>().unwrap() < 1200,
        "{answered}"
    );
    assert_eq!(node.metric("http_connections"), 1);
}

#[test]
fn tls_is_a_setting() {
    let project = Project::with(HELLO);
    let certified = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    project.write("cert.pem", certified.cert.pem());
    project.write("key.pem", certified.signing_key.serialize_pem());
    project
        .run("serve --listen 127.0.0.1:0 --tls-cert cert.pem --tls-key cert.pem")
        .exits(2)
        .says("cert.pem holds no private key");
    let token = project.add_tenant("acme");
    let node = project.serve("--tls-cert cert.pem --tls-key key.pem");
    assert!(node.url.starts_with("https://"));
    let mut run = node.client(&token).command("run main.yaml");
    assert_eq!(
        project
            .spawn(run.env("SSL_CERT_FILE", "cert.pem"))
            .wait()
            .exits(0)
            .json(),
        "hello"
    );
    node.client(&token).run("runs").exits(5).says("certificate");
}

#[test]
fn an_upload_is_compiled_in_a_child_process_with_limits() {
    const USES: &str = "{plugins: {p: p.wasm}, steps: {echo: {uses: p/echo, with: {a: 1}}}}";
    let project = Project::new();
    let token = project.add_tenant("acme");
    let rogue = std::fs::read(test_plugin("rogue")).unwrap();
    let deploy = |node: &Node, plugin: &[u8]| {
        send(
            node.client(&token)
                .request("PUT", "/v1/workflows/w")
                .body(bundle_of(USES, Some(plugin))),
        )
    };

    let node = project.serve("--cache-dir cache --compile-timeout 1ms");
    deploy(&node, &rogue).is(422).says("--compile-timeout");
    let node = project.serve("--cache-dir cache --compile-memory 1MiB");
    deploy(&node, &rogue).is(422).says("--compile-memory");
    let node = project.serve("--cache-dir cache");
    deploy(&node, b"\0asm\x01\0\0\0")
        .is(422)
        .says("expected a component");

    // The same holds for a node that first meets the plugin in the store.
    deploy(&project.serve(""), &rogue).is(200);
    assert_eq!(
        node.client(&token).finish("w", "a", json!({}))["result"],
        json!({"a": 1})
    );
    eventually("both were compiled apart", || {
        (node.logged("compiling a plugin").len() == 2).then_some(())
    });
}
