//! Webhooks: the checks on a request, and the `request` variable that the run gets.

use std::time::Duration;

use serde_json::{Value, json};

use crate::support::Rig;

fn hook(keys: &str) -> String {
    format!("[[routes]]\nlisten = '127.0.0.1:0'\ntenant = 'acme'\nworkflow = 'w'\n{keys}")
}

/// Test case 2 of RFC 4231 and RFC 2202, whose key is `Jefe`.
const SIGNED: &str = "what do ya want for nothing?";
const SHA256: &str = "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843";
const SHA256_BASE64: &str = "W9zBRr9gdU5qBCQmCJV1x1oAPwidJzmDnexYuWTsOEM=";
const SHA1: &str = "effcdf6ae5eb2fa2d27416d5f184df9c259a7c79";

#[tokio::test]
async fn only_the_bodys_signature_lets_a_request_in() {
    let rig = Rig::new("");
    rig.write("key", "Jefe\r\n");
    for (keys, signature, body, status) in [
        ("", SHA256, SIGNED, 200),
        (
            "",
            &format!("sha256={}", SHA256.to_uppercase()),
            SIGNED,
            200,
        ),
        ("", SHA256_BASE64, SIGNED, 200),
        (", prefix = 'v1,'", &format!("v1,{SHA256}"), SIGNED, 200),
        (", algorithm = 'sha1'", &format!("sha1={SHA1}"), SIGNED, 200),
        (", prefix = 'v1,'", SHA256, SIGNED, 401),
        ("", &format!("sha1={SHA1}"), SIGNED, 401),
        ("", SHA256, "what do ya want for nothing!", 401),
        ("", &SHA256[..32], SIGNED, 401),
        ("", "sha256=", SIGNED, 401),
        ("", "", SIGNED, 401),
    ] {
        rig.load(&hook(&format!("signature = {{ header = 'X-Sig', secret = '${{{{ secrets.KEY }}}}'{keys} }}\n[secrets]\nKEY = {{ file = 'key' }}")));
        let answer = rig
            .send(rig.request("POST", "/").header("x-sig", signature), body)
            .await;
        assert_eq!(answer.status, status, "{keys} {signature}");
    }
    assert_eq!(rig.send(rig.request("POST", "/"), SIGNED).await.status, 401);
}

#[tokio::test]
async fn a_request_becomes_a_value() {
    let rig = Rig::new(&hook(""));
    let request = rig
        .request("POST", "/a/b?q=x+y&n=1&n=2")
        .header("host", "Shop.Test:1")
        .header("X-Tag", "a")
        .header("x-tag", "b");
    assert_eq!(
        rig.send(request, "plain").await.body["request"],
        json!({
            "method": "POST", "host": "shop.test", "path": "/a/b", "query": {"q": "x y", "n": "2"},
            "headers": {"host": "Shop.Test:1", "x-tag": "a, b", "content-length": "5"},
            "body": "plain", "text": "plain",
        })
    );
    for (media_type, body, value) in [
        (
            "application/json; charset=utf-8",
            "\u{feff}[18446744073709551615]",
            json!([u64::MAX]),
        ),
        ("application/cloudevents+JSON", "7", json!(7)),
        ("application/json", "", Value::Null),
        (
            "application/x-www-form-urlencoded",
            "a=1&b=%C3%A9",
            json!({"a": "1", "b": "é"}),
        ),
        (
            "application/x-www-form-urlencoded",
            r#"{"a": 1}"#,
            json!({"a": 1}),
        ),
        ("text/plain", "{ not JSON", json!("{ not JSON")),
    ] {
        let answer = rig
            .send(
                rig.request("POST", "/").header("content-type", media_type),
                body,
            )
            .await;
        assert_eq!(
            (answer.status, &answer.body["request"]["body"]),
            (200, &value)
        );
    }
}

#[tokio::test]
async fn a_wrong_method_or_body_is_refused() {
    let rig = Rig::new(&hook("methods = ['put', 'POST']\nmax_body = '1KiB'"));
    let refused = rig.get("/").await;
    assert_eq!(
        (refused.status, refused.headers["allow"].to_str().unwrap()),
        (405, "PUT, POST")
    );
    for (body, status) in [
        ("{".into(), 400),
        ("[".repeat(300) + &"]".repeat(300), 400),
        ("1".repeat(20) + &" ".repeat(1004), 200),
    ] {
        let request = rig
            .request("PUT", "/")
            .header("content-type", "application/json");
        assert_eq!(rig.send(request, &body).await.status, status);
    }
    let chunked = format!(
        "transfer-encoding: chunked\r\n\r\n401\r\n{}\r\n0\r\n\r\n",
        "x".repeat(1025)
    );
    for (rest, status) in [
        (&b"content-length: 1025\r\n\r\n"[..], 413),
        (chunked.as_bytes(), 413),
        (b"content-length: 2\r\n\r\n\x1f\x8b", 415),
    ] {
        let answer = rig
            .raw([b"POST / HTTP/1.1\r\nhost: a\r\nconnection: close\r\n", rest].concat())
            .await;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")),
            "{answer}"
        );
    }
}

#[tokio::test]
async fn slow_clients_are_cut_off_and_give_their_place_up() {
    let rig = Rig::bounded(1, Duration::from_millis(100));
    rig.load(&hook(""));
    let (silent, in_head, in_body) = tokio::join!(
        rig.raw(""),
        rig.raw("POST / HTTP/1.1\r\nho"),
        rig.raw("POST / HTTP/1.1\r\nhost: a\r\ncontent-length: 9\r\n\r\nhalf"),
    );
    assert_eq!((&*silent, &*in_head), ("", ""));
    assert!(in_body.starts_with("HTTP/1.1 408"), "{in_body}");
}
