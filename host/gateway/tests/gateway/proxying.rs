//! What passes between a client and a target.

use backstitch_gateway::Body;
use backstitch_net::{Authorities, ConnectOptions, Protocol};
use bytes::Bytes;
use futures::{SinkExt, StreamExt};
use http::{Request, Version};
use http_body_util::{BodyExt, StreamBody};
use hyper::body::Frame;
use serde_json::json;
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::Message;

use crate::support::{Answer, ROUTE, Rig, TOKEN, app};
use crate::upstream::Upstream;

const AUTHORIZED: &str = "headers = { Authorization = 'Bearer ${{ secrets.TOKEN }}' }";

#[tokio::test]
async fn a_target_is_told_who_asks_and_a_client_cannot_say_otherwise() {
    let target = Upstream::start();
    let rig = Rig::new(&app(
        [&target],
        &format!("{AUTHORIZED}\n{ROUTE}path = '/api'\nstrip_path = true"),
    ));
    let headers = [
        ("host", "shop.test:8080"),
        ("authorization", "mine"),
        ("x-forwarded-for", "192.0.2.1"),
        ("x_forwarded_for", "192.0.2.1"),
        ("forwarded", "for=192.0.2.1"),
        ("connection", "x-private, authorization, upgrade"),
        ("upgrade", "h2c"),
        ("x-private", "1"),
        ("cookie", "a=1"),
        ("cookie", "b=2"),
    ];
    let request = headers.iter().fold(
        rig.request("POST", "/api/a%20b?q=%2F"),
        |request, (name, value)| request.header(*name, *value),
    );
    let answer = rig.send(request, "hello").await;
    assert_eq!(
        (&answer.body["path"], &answer.body["body"]),
        (&json!("/a%20b?q=%2F"), &json!("hello"))
    );
    assert_eq!(
        answer.body["headers"],
        json!({
            "host": "shop.test:8080", "authorization": format!("Bearer {TOKEN}"), "cookie": "a=1; b=2", "content-length": "5",
            "x-forwarded-for": "127.0.0.1", "x-forwarded-host": "shop.test:8080", "x-forwarded-proto": "http", "x-forwarded-prefix": "/api",
        })
    );
    assert!(!answer.headers.contains_key("keep-alive"));
    assert_eq!(rig.get("/api?q").await.body["path"], "/?q");
}

#[tokio::test]
async fn a_redirect_to_the_target_leads_back_through_the_gateway() {
    let target = Upstream::start();
    let rig = Rig::new(&app(
        [&target],
        &format!("{ROUTE}path = '/api'\nstrip_path = true"),
    ));
    assert_eq!(
        rig.get("/api/moved").await.headers["location"],
        format!("http://{}/api/there?a=1", rig.address())
    );
    assert_eq!(
        rig.call("", "/moved").await.unwrap().headers["location"],
        "http://app/there?a=1"
    );
}

#[tokio::test]
async fn bodies_stream_both_ways_at_once_over_each_protocol() {
    let target = Upstream::start();
    for (front, back) in [
        (Protocol::Http1, "http1"),
        (Protocol::Http2, "http1"),
        (Protocol::Http1, "http2"),
        (Protocol::Http2, "http2"),
    ] {
        let rig = Rig::new(&app([&target], &format!("protocol = '{back}'\n{ROUTE}")));
        let (chunks, mut sent) = tokio::sync::mpsc::unbounded_channel();
        let body = StreamBody::new(futures::stream::poll_fn(move |cx| sent.poll_recv(cx)));
        let request = rig.request("POST", "/echo").body(Body::new(body)).unwrap();
        let mut echo = rig
            .send_on(
                ConnectOptions {
                    protocol: front,
                    ..ConnectOptions::default()
                },
                request,
            )
            .await
            .unwrap()
            .into_body();
        // Each chunk is sent only once the last has come back, so any buffering would hang.
        for chunk in ["one", "two", "three"] {
            chunks.send(Ok(Frame::data(Bytes::from(chunk)))).unwrap();
            assert_eq!(
                echo.frame().await.unwrap().unwrap().into_data().unwrap(),
                chunk
            );
        }
        let large = Bytes::from(vec![7; 3 << 20]);
        chunks.send(Ok(Frame::data(large.clone()))).unwrap();
        drop(chunks);
        assert!(echo.collect().await.unwrap().to_bytes() == large);
    }
}

#[tokio::test]
async fn a_websocket_is_echoed_even_by_a_target_that_prefers_http2() {
    let (secure, certificate) = Upstream::with_tls();
    for (target, keys) in [(&Upstream::start(), ""), (&secure, "ca = 'ca.pem'")] {
        let rig = Rig::new("");
        rig.write("ca.pem", &certificate);
        rig.load(&app([target], &format!("{keys}\n{ROUTE}")));
        let (mut socket, _) = connect_async(format!("ws://{}/socket", rig.address()))
            .await
            .unwrap();
        for message in [
            Message::text("héllo"),
            Message::text(""),
            Message::binary(vec![1; 300]),
            Message::binary(vec![2; 200_000]),
        ] {
            socket.send(message.clone()).await.unwrap();
            assert_eq!(socket.next().await.unwrap().unwrap(), message);
        }
        socket.send(Message::Ping("there?".into())).await.unwrap();
        assert_eq!(
            socket.next().await.unwrap().unwrap(),
            Message::Pong("there?".into())
        );
        socket.close(None).await.unwrap();
        assert!(socket.next().await.unwrap().unwrap().is_close());
    }
}

#[tokio::test]
async fn a_service_speaks_http1_and_http2_with_and_without_tls() {
    let (plain, (secure, certificate), (_, unrelated)) = (
        Upstream::start(),
        Upstream::with_tls(),
        Upstream::with_tls(),
    );
    let rig = Rig::new("");
    rig.write("ca.pem", certificate);
    rig.write("unrelated.pem", unrelated);
    for (target, keys, version) in [
        (&plain, "", "HTTP/1.1"),
        (&plain, "protocol = 'http2'", "HTTP/2.0"),
        (&secure, "ca = 'ca.pem'", "HTTP/2.0"),
        (&secure, "ca = 'ca.pem'\nprotocol = 'http1'", "HTTP/1.1"),
    ] {
        rig.load(&app(
            [target],
            &format!("{keys}\n{AUTHORIZED}\nhealth = {{ path = '/up', timeout = '1m' }}"),
        ));
        let told = rig.call("", "/").await.unwrap().body;
        assert_eq!(
            (&told["version"], &told["headers"]["authorization"]),
            (&json!(version), &json!(format!("Bearer {TOKEN}")))
        );
    }
    rig.load(&app([&secure], "ca = 'unrelated.pem'"));
    assert!(
        rig.call("", "/")
            .await
            .unwrap_err()
            .to_string()
            .ends_with("its certificate is not trusted")
    );
}

#[tokio::test]
async fn a_listener_speaks_tls_and_takes_a_new_certificate_at_a_reload() {
    let (target, rig) = (Upstream::start(), Rig::new(""));
    for (protocol, version) in [
        (Protocol::Auto, Version::HTTP_2),
        (Protocol::Http1, Version::HTTP_11),
    ] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
        rig.write("cert.pem", made.cert.pem());
        rig.write("key.pem", made.signing_key.serialize_pem());
        rig.load(&app(
            [&target],
            &format!("{ROUTE}[listeners.'127.0.0.1:0']\ncert = 'cert.pem'\nkey = 'key.pem'"),
        ));
        let terms = ConnectOptions {
            protocol,
            authorities: Authorities::from_pem(made.cert.pem().as_bytes()),
            ..ConnectOptions::default()
        };
        let request = Request::get(format!("https://{}/", rig.address())).body(Body::default());
        let response = rig.send_on(terms, request.unwrap()).await.unwrap();
        assert_eq!(response.version(), version);
        assert_eq!(
            Answer::of(response).await.body["headers"]["x-forwarded-proto"],
            "https"
        );
    }
}

#[tokio::test]
async fn a_target_that_takes_too_long_is_a_504() {
    let target = Upstream::start();
    let rig = Rig::new(&app([&target], &format!("timeout = '20ms'\n{ROUTE}")));
    assert_eq!(rig.get("/hold").await.status, 504);
}

#[tokio::test]
async fn a_chunked_body_is_passed_on_whatever_the_method() {
    let target = Upstream::start();
    for protocol in ["", "protocol = 'http2'"] {
        let rig = Rig::new(&app([&target], &format!("{protocol}\n{ROUTE}")));
        let ask = async |method: &str, rest: &str| {
            let head = format!("{method} / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n");
            rig.raw(format!("{head}{rest}")).await
        };
        let chunks =
            |coding| format!("transfer-encoding: {coding}\r\n\r\n2\r\nab\r\n1\r\nc\r\n0\r\n\r\n");
        for method in ["GET", "DELETE", "OPTIONS", "POST"] {
            let answer = ask(method, &chunks("chunked")).await;
            assert!(answer.contains(r#""body":"abc""#), "{answer}");
            assert!(!ask(method, "\r\n").await.contains("chunked"));
        }
        let answer = ask("POST", &chunks("gzip, chunked")).await;
        assert!(answer.starts_with("HTTP/1.1 501"), "{answer}");
    }
}
