//! Requests to servers on loopback.

use axum::Router;
use axum::http::{HeaderMap, Method, StatusCode, Uri};
use axum::routing::any;
use serde_json::{Value, json};
use tokio::io::AsyncReadExt;
use tokio::net::TcpListener;

use crate::subject::{TestPlugin, parse};

async fn listen() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let origin = format!("http://{}", listener.local_addr().unwrap());
    (listener, origin)
}

async fn serve() -> String {
    let echo = async |method: Method, uri: Uri, headers: HeaderMap, body: String| {
        let answered = format!("{method} {uri} {}", headers["x-asked"].to_str().unwrap());
        (StatusCode::CREATED, [("x-answered", answered)], body)
    };
    let refuse = async || (StatusCode::CONFLICT, r#"{"id": 9007199254740993}"#);
    let routes = Router::new()
        .route("/echo", any(echo))
        .route("/taken", any(refuse));
    let (listener, origin) = listen().await;
    tokio::spawn(axum::serve(listener, routes).into_future());
    origin
}

pub fn request(method: &str, url: String, body: &str) -> Value {
    json!({"method": method, "url": url, "body": body})
}

pub async fn requests_are_sent(mut subject: TestPlugin) {
    let origin = serve().await;
    subject.allow_http(&origin);
    subject.reuse_instances();
    // The large body takes many writes and reads.
    for (method, body) in [
        ("GET", String::new()),
        ("POST", "é".repeat(500_000)),
        ("PUT", "1".into()),
    ] {
        let sent = request(method, format!("{origin}/echo?q=a%20b"), &body);
        let answer = subject.result("send", sent).await;
        assert_eq!(answer["status"], 201);
        assert_eq!(answer["answered"], format!("{method} /echo?q=a%20b yes"));
        assert!(answer["body"] == body);
    }

    let sent = request("DELETE", format!("{origin}/taken?key=hidden"), "");
    let refusal = subject.failure("send", sent).await;
    assert_eq!(refusal.code, "http_409");
    assert!(!refusal.message.contains("hidden"), "{refusal:?}");
    assert_eq!(
        parse(&refusal.details.unwrap())["body"],
        json!({"id": 9007199254740993_u64})
    );
}

pub async fn the_fetch_of_javascript_works(mut subject: TestPlugin) {
    let origin = serve().await;
    subject.allow_http(&origin);
    let urls = ["taken", "absent"].map(|path| format!("{origin}/{path}"));
    let statuses = subject.result("download", json!({"urls": urls})).await;
    assert_eq!(statuses, json!([409, 404]));
}

pub async fn a_lost_answer_is_an_unknown_outcome(mut subject: TestPlugin) {
    let (listener, origin) = listen().await;
    tokio::spawn(async move {
        while let Ok((mut connection, _)) = listener.accept().await {
            connection.read_u8().await.unwrap();
        }
    });
    subject.allow_http(&origin);
    for (method, code) in [("POST", "outcome_unknown"), ("GET", "connection")] {
        let failure = subject
            .failure("send", request(method, format!("{origin}/"), ""))
            .await;
        assert_eq!(failure.code, code, "{failure:?}");
    }
}

pub async fn an_origin_must_be_granted(subject: TestPlugin) {
    let origin = serve().await;
    let denied = subject
        .failure("send", request("POST", format!("{origin}/echo"), "1"))
        .await;
    assert_eq!(denied.code, "denied", "{denied:?}");
    assert!(
        denied.message.contains(&format!("--allow-http {origin}")),
        "{denied:?}"
    );
}
