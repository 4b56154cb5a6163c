//! The `http` plugin, against servers on loopback.

use std::collections::HashMap;
use std::io::Write;

use axum::Router;
use axum::body::Bytes;
use axum::extract::{DefaultBodyLimit, Query};
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::response::IntoResponse;
use axum::routing::any;
use flate2::Compression;
use flate2::write::GzEncoder;
use serde_json::{Value, json};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpListener;

use crate::harness::{Verb, World, assert_fails};

async fn echo(method: Method, uri: Uri, headers: HeaderMap, body: Bytes) -> impl IntoResponse {
    let headers = headers
        .iter()
        .map(|(name, value)| (name.as_str(), value.to_str().unwrap()));
    let (headers, body) = (Value::from_iter(headers), String::from_utf8_lossy(&body));
    axum::Json(
        json!({"method": method.as_str(), "uri": uri.to_string(), "headers": headers, "body": body}),
    )
}

/// Answers with the request's body, and with the status and headers in its query.
async fn mirror(
    Query(mut query): Query<HashMap<String, String>>,
    body: Bytes,
) -> impl IntoResponse {
    let status = query.remove("status").map_or(200, |it| it.parse().unwrap());
    let mut response = axum::response::Response::new(axum::body::Body::from(body));
    *response.status_mut() = StatusCode::from_u16(status).unwrap();
    *response.headers_mut() = (&query).try_into().unwrap();
    response
}

/// Gives a granted origin that `serve` answers at.
fn listen<F: Future<Output = ()> + Send + 'static>(
    world: &mut World,
    serve: impl FnOnce(TcpListener) -> F,
) -> String {
    let listener = world
        .runtime
        .block_on(TcpListener::bind("127.0.0.1:0"))
        .unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    world.runtime.spawn(serve(listener));
    world.grant(backstitch_sandbox::GrantKind::Http, &origin);
    origin
}

fn server(world: &mut World) -> String {
    let router = Router::new().route("/mirror", any(mirror)).fallback(echo);
    let router = router.layer(DefaultBodyLimit::disable());
    listen(world, |listener| async {
        axum::serve(listener, router).await.unwrap()
    })
}

/// A server that says the same thing to everyone, and hangs up.
fn fixed_response(world: &mut World, answer: &'static str) -> String {
    listen(world, |listener| async move {
        while let Ok((mut stream, _)) = listener.accept().await {
            let mut request = Vec::new();
            while !request.ends_with(b"\r\n\r\n")
                && let Ok(byte) = stream.read_u8().await
            {
                request.push(byte);
            }
            let _ = stream.write_all(answer.as_bytes()).await;
        }
    })
}

pub fn served() -> (World, String) {
    let mut world = World::new();
    let origin = server(&mut world);
    (world, origin)
}

pub fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

#[test]
fn each_method_is_sent_and_unsafe_ones_carry_the_idempotency_key() {
    let (world, url) = served();
    for name in ["get", "post", "put", "patch", "delete"] {
        let mut step = world.step(&format!("http/{name}"), json!({"url": url}));
        step.call.meta = json!({"traceparent": "00-ab-cd-01"}).to_string();
        let seen = &step.run().unwrap()["body"];
        assert_eq!(seen["method"], name.to_uppercase());
        let key = (name != "get").then_some(&step.call.idempotency_key);
        assert_eq!(seen["headers"]["idempotency-key"], json!(key));
        assert_eq!(seen["headers"]["traceparent"], "00-ab-cd-01");
    }
    let head = world.run("http/head", json!({"url": url})).unwrap();
    assert_eq!(
        (&head["status"], &head["body"]),
        (&json!(200), &Value::Null)
    );
    assert_eq!(head["headers"]["content-type"], "application/json");
    let other = world
        .run("http/request", json!({"url": url, "method": "propfind"}))
        .unwrap();
    assert_eq!(other["body"]["method"], "PROPFIND");
}

#[test]
fn arguments_are_encoded_so_that_text_stays_text() {
    let (world, origin) = served();
    let seen = |mut args: Value| {
        args["url"] = json!(format!("{origin}/é b%2F%?x=[1]#part"));
        world.run("http/post", args).unwrap()["body"].take()
    };
    let fields = json!({"q": "a&b=c #", "n": [1, true], "none": null});
    let form = seen(
        json!({"query": fields, "form": fields, "basic": {"username": "ada", "password": "pä:ss"}}),
    );
    assert_eq!(
        form["uri"],
        "/%C3%A9%20b%2F%25?x=%5B1%5D&q=a%26b%3Dc%20%23&n=1&n=true"
    );
    assert_eq!(form["body"], "q=a%26b%3Dc%20%23&n=1&n=true");
    assert_eq!(
        form["headers"]["content-type"],
        "application/x-www-form-urlencoded"
    );
    assert_eq!(form["headers"]["authorization"], "Basic YWRhOnDDpDpzcw==");

    let headers = json!({"Idempotency-Key": 7, "User-Agent": null});
    let null = seen(json!({"json": null, "bearer": "token\n", "headers": headers}));
    assert_eq!(null["body"], "null");
    let sent = ["authorization", "idempotency-key", "user-agent"].map(|it| &null["headers"][it]);
    assert_eq!(json!(sent), json!(["Bearer token", "7", null]));
}

#[test]
fn a_body_is_decoded_by_its_type_charset_and_encoding() {
    let (world, origin) = served();
    let zipped = gzip(b"[18446744073709551615]");
    let cases: [(&[u8], _, _); 8] = [
        (
            &zipped,
            json!({"content-type": "application/problem+json", "content-encoding": "gzip"}),
            json!([u64::MAX]),
        ),
        (
            b"\xEF\xBB\xBF[1]",
            json!({"content-type": "Application/JSON; charset=utf-8"}),
            json!([1]),
        ),
        (
            b"<html>",
            json!({"content-type": "application/json"}),
            json!("<html>"),
        ),
        (b"[1]", json!({"content-type": "text/plain"}), json!("[1]")),
        (
            b"\x93\x8C\x8B\x9E",
            json!({"content-type": "text/html; charset=\"Shift_JIS\""}),
            json!("東京"),
        ),
        (
            b"caf\xE9",
            json!({"content-type": "text/plain"}),
            json!("café"),
        ),
        (
            b"\0\xFF",
            json!({"content-type": "image/png"}),
            json!("AP8="),
        ),
        (b"", json!({"content-encoding": "gzip"}), Value::Null),
    ];
    for (bytes, query, body) in cases {
        world.put("body", bytes);
        let args =
            json!({"url": format!("{origin}/mirror"), "query": query, "body_file": "/data/body"});
        let reply = world.run("http/post", args).unwrap();
        assert_eq!(reply["body"], body, "{query}");
        assert_eq!(
            reply["encoding"] == "base64",
            query["content-type"] == "image/png"
        );
    }
}

#[test]
fn a_body_that_inflates_past_the_limit_is_refused() {
    let (world, origin) = served();
    world.put("bomb", gzip(&vec![0; 1 << 20]).repeat(65));
    let url = format!("{origin}/mirror?content-encoding=gzip");
    let reply = world.run("http/get", json!({"url": url, "body_file": "/data/bomb"}));
    assert_fails(reply, "size_limit", "`save_to`");
}

#[test]
fn an_error_status_fails_unless_it_is_accepted() {
    let (world, origin) = served();
    let url = format!("{origin}/mirror?status=429&retry-after=2&content-type=application/json");
    let failure = world
        .run("http/post", json!({"url": url, "json": {"slow": true}}))
        .unwrap_err();
    assert_eq!(failure.code, "http_429");
    assert_eq!(
        failure.message,
        format!("POST {origin}/mirror: the server answered 429")
    );
    let details: Value = serde_json::from_str(&failure.details.unwrap()).unwrap();
    assert_eq!(
        (&details["retry_after_ms"], &details["body"]),
        (&json!(2000), &json!({"slow": true}))
    );
    for (accept, is_ok) in [
        (json!([429]), true),
        (json!(["4xx"]), true),
        (json!([404, "5xx"]), false),
    ] {
        assert_eq!(
            world
                .run("http/get", json!({"url": url, "accept": accept}))
                .is_ok(),
            is_ok
        );
    }
}

#[test]
fn redirects_are_followed_and_credentials_stay_with_their_origin() {
    let (mut world, origin) = served();
    let other = server(&mut world);
    let follow = |status: u16, location: &str, redirects: u8| {
        let args = json!({
            "url": format!("{origin}/mirror"), "query": {"status": status, "location": location},
            "body": "x", "bearer": "t", "headers": {"cookie": "c", "x-api-key": "k"}, "redirects": redirects,
        });
        world.run("http/post", args)
    };
    let summary = |status, location: &str| {
        let seen = follow(status, location, 1).unwrap()["body"].take();
        let kept = ["authorization", "cookie", "x-api-key"].map(|it| &seen["headers"][it]);
        json!([seen["method"], seen["uri"], seen["body"], kept])
    };
    assert_eq!(
        summary(303, "a/../b c?d"),
        json!(["GET", "/b%20c?d", "", ["Bearer t", "c", "k"]])
    );
    assert_eq!(
        summary(307, &other),
        json!(["POST", "/", "x", [null, null, null]])
    );
    assert_eq!(
        follow(302, "/next", 0).unwrap()["headers"]["location"],
        "/next"
    );
    assert_fails(follow(308, "", 3), "redirect", "over 3 redirects");
    assert_fails(
        follow(307, "ftp://example.invalid/", 1),
        "redirect",
        "no http://",
    );
    assert_fails(
        follow(307, "http://example.invalid/", 1),
        "denied",
        "--allow-http http://example.invalid",
    );
    assert_fails(
        follow(303, "http://example.invalid/", 1),
        "outcome_unknown",
        "took the request",
    );
}

#[test]
fn a_lost_answer_leaves_only_an_unsafe_request_in_doubt() {
    let mut world = World::new();
    for answer in ["", "HTTP/1.1 200 OK\r\ncontent-length: 9\r\n\r\nhalf"] {
        let url = fixed_response(&mut world, answer);
        assert_fails(
            world.run("http/post", json!({"url": url})),
            "outcome_unknown",
            "may have acted",
        );
        assert_fails(
            world.run("http/get", json!({"url": url, "save_to": "/data/x/f"})),
            "connection",
            "GET",
        );
        assert_eq!(world.tree(), [].into());
    }
}

#[test]
fn bad_requests_are_refused_before_they_are_sent() {
    let mut world = World::new();
    // Anything that reached this server would fail as `outcome_unknown`.
    let url = fixed_response(&mut world, "");
    for (args, code, words) in [
        (
            json!({"url": "example.invalid/x"}),
            "invalid_request",
            "is not a URL",
        ),
        (
            json!({"url": "http://ada:secret@example.invalid"}),
            "invalid_request",
            "`basic",
        ),
        (
            json!({"url": url, "headers": {"a": "b\r\nc: d"}}),
            "invalid_request",
            "line break",
        ),
        (
            json!({"url": url, "json": 1, "body": ""}),
            "invalid_arguments",
            "only one of",
        ),
        (
            json!({"url": url, "query": {"a": {}}}),
            "invalid_arguments",
            "`query.a`",
        ),
        (
            json!({"url": url, "accept": ["most"]}),
            "invalid_arguments",
            "`accept`",
        ),
        (
            json!({"url": url, "in_doubt": [5000]}),
            "invalid_arguments",
            "`in_doubt`",
        ),
        (
            json!({"url": url, "body_file": "/data/none"}),
            "not_found",
            "/data/none",
        ),
        (
            json!({"url": url, "save_to": "/other/f"}),
            "denied",
            "--allow-dir other=PATH",
        ),
    ] {
        assert_fails(world.run("http/post", args), code, words);
    }
}

#[test]
fn bodies_stream_from_and_to_files() {
    let (world, origin) = served();
    let mut bytes = vec![0; 3 << 20];
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    world.put("up", &bytes);
    let args = json!({"url": format!("{origin}/mirror"), "body_file": "/data/up", "save_to": "/data/x/down"});
    assert_eq!(world.run("http/put", args).unwrap()["size"], bytes.len());
    assert!(std::fs::read(world.path("x/down")).unwrap() == bytes);
}

#[test]
fn a_download_is_undone_wherever_it_was_cut_off() {
    let (world, origin) = served();
    world.put("old", "old");
    let before = world.tree();
    for name in ["old", "x/y/new"] {
        let args = json!({"url": format!("{origin}/mirror"), "body": "new", "save_to": format!("/data/{name}")});
        for waits in (0..).step_by(2) {
            let step = world.step("http/download", args.clone());
            let was_cut = step.crash(Verb::Run, waits);
            step.run().unwrap();
            assert_eq!(world.text(name), "new");
            step.undo().unwrap();
            assert_eq!(world.tree(), before, "cut at {waits}");

            let step = world.step("http/download", args.clone());
            step.crash(Verb::Run, waits);
            step.compensate().unwrap();
            assert_eq!(world.tree(), before, "cut at {waits}, then compensated");
            if !was_cut {
                break;
            }
        }
    }
}

#[test]
fn a_download_that_is_repeated_after_a_parallel_write_is_not_saved_twice() {
    let (world, origin) = served();
    let args = json!({"url": format!("{origin}/mirror"), "body": "a", "save_to": "/data/x/f"});
    let download = world.step("http/download", args);
    let write = world.step("file/write", json!({"path": "/data/x/f", "content": "b"}));
    for step in [&download, &write, &download] {
        step.run().unwrap();
    }
    assert_eq!(world.text("x/f"), "b");
    world.all([&download, &write], Verb::Undo);
    assert_eq!(world.tree(), [].into());
}

#[test]
fn a_value_near_the_size_limit_fits_in_the_memory_limit() {
    let (world, origin) = served();
    let text = format!("{}\n", "x".repeat(1023)).repeat(60 << 10);
    world.put("big", &text);
    assert!(
        world
            .run("file/read", json!({"path": "/data/big"}))
            .unwrap()
            == text
    );
    let args = json!({"url": format!("{origin}/mirror"), "body_file": "/data/big"});
    assert!(world.run("http/post", args).unwrap()["body"] == text);
}
