//! Requests to a real nginx, over HTTP/1.1 and over HTTP/2 with TLS.

use std::fs;

use backstitch_sandbox::Failure;
use serde_json::{Value, json};
use test_nginx::Nginx;

use crate::http::request;
use crate::subject::{TestPlugin, parse};

/// A failure's code, and whether its details put it in doubt.
fn verdict(failure: &Failure) -> (&str, bool) {
    let details = failure.details.as_deref().map_or(Value::Null, parse);
    (&failure.code, details["in_doubt"] == true)
}

/// Its dav module answers 415 to a `DELETE` that announces a body.
pub async fn a_request_with_no_body_announces_none(mut subject: TestPlugin) {
    let nginx = Nginx::start();
    for (origin, protocol) in nginx.origins() {
        subject.allow_http_over(&origin, &nginx.connections());
        for (method, body, status) in [("PUT", "tea", 201), ("DELETE", "", 204)] {
            let sent = request(method, format!("{origin}/dav/a"), body);
            assert_eq!(
                subject.result("send", sent).await,
                json!({"status": status, "answered": protocol, "body": ""})
            );
        }
    }
}

pub async fn a_request_past_a_goaway_is_sent_again(mut subject: TestPlugin) {
    let nginx = Nginx::start();
    let relay = nginx.relay();
    subject.allow_http_over(&relay.origin, &nginx.connections());
    let put = |name: &str| {
        let url = format!("{}/dav/{name}", relay.origin);
        subject.result("send", request("PUT", url, &name.repeat(8000)))
    };
    put("a").await;
    // Both leave on a connection that has room for one more request.
    relay.hold_until(2 * 8000);
    tokio::join!(put("b"), put("c"));
    for name in ["b", "c"] {
        let stored = fs::read_to_string(nginx.path("dav").join(name)).unwrap();
        assert!(stored == name.repeat(8000), "{name}");
    }
    assert_eq!(
        nginx.served(),
        ["PUT /dav/a 201", "PUT /dav/b 201", "PUT /dav/c 201"]
    );
}

pub async fn an_unsafe_request_is_in_doubt_after_some_statuses(mut subject: TestPlugin) {
    let nginx = Nginx::start();
    for (origin, _) in nginx.origins() {
        subject.allow_http_over(&origin, &nginx.connections());
        subject.reuse_instances();
        for (method, path, named, expected) in [
            ("POST", "dead", 503, ("http_502", true)),
            ("DELETE", "slow", 503, ("http_504", true)),
            ("POST", "broken", 500, ("http_500", true)),
            ("POST", "broken", 503, ("http_500", false)),
            ("GET", "broken", 500, ("http_500", false)),
            ("GET", "dead", 503, ("http_502", false)),
            ("GET", "slow", 503, ("http_504", false)),
        ] {
            let mut sent = request(method, format!("{origin}/{path}"), "");
            sent["in_doubt"] = json!([named]);
            let failure = subject.failure("send", sent).await;
            assert_eq!(verdict(&failure), expected, "{failure:?}");
        }
    }
}

pub async fn an_unreadable_success_is_in_doubt(mut subject: TestPlugin) {
    let nginx = Nginx::start();
    let [_, (origin, _)] = nginx.origins();
    subject.allow_http_over(&origin, &nginx.connections());
    for (method, path, is_in_doubt) in [
        ("POST", "text", true),
        ("POST", "303?to=/text", true),
        ("POST", "307?to=/text", false),
        ("GET", "text", false),
    ] {
        let args = json!({"method": method, "url": format!("{origin}/{path}")});
        let failure = subject.failure("decode", args).await;
        assert_eq!(
            verdict(&failure),
            ("invalid_response", is_in_doubt),
            "{method} {path}"
        );
    }
}

pub async fn a_failure_after_see_other_is_in_doubt(mut subject: TestPlugin) {
    let nginx = Nginx::start();
    let [(ungranted, _), (origin, _)] = nginx.origins();
    subject.allow_http_over(&origin, &nginx.connections());
    for (status, page, expected) in [
        (303, "/missing", ("http_404", true)),
        (302, "/broken", ("http_500", true)),
        (303, &ungranted, ("denied", true)),
        (307, "/missing", ("http_404", false)),
    ] {
        let args = json!({"url": format!("{origin}/{status}?to={page}")});
        let failure = subject.failure("follow", args).await;
        assert_eq!(verdict(&failure), expected, "{status} {page}");
    }
}
