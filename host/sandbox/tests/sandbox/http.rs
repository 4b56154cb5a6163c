//! `--allow-http`. Every name here resolves, through `Config::hosts`, to a server of the test's own.

use std::net::SocketAddr;
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use serde_json::{Value, json};

use crate::server::Server;
use crate::support::{Rig, assert_has, config, flags, suggestion, with_short_timeout};

async fn resolving(names: &[&str], address: SocketAddr) -> Rig {
    let mut config = config();
    config
        .hosts
        .extend(names.iter().map(|name| (name.to_string(), vec![address])));
    Rig::with(config).await
}

/// A server, and a plugin that may reach it.
async fn granted() -> (Server, Rig) {
    let server = Server::start(None).await;
    let rig = Rig::new()
        .await
        .granted(flags(&format!("--allow-http {}", server.origin())));
    (server, rig)
}

async fn get(rig: &Rig, url: &str) -> Value {
    rig.value("fetch", json!({"url": url})).await["body"].take()
}

async fn denial(rig: &Rig, url: &str) -> String {
    rig.failure("fetch", json!({"url": url})).await
}

#[tokio::test]
async fn a_granted_origin_gets_the_request_as_the_plugin_made_it() {
    let (server, rig) = granted().await;
    let post = json!({"url": server.origin() + "/", "method": "POST", "send": 300_000});
    assert_eq!(
        rig.value("fetch", post).await,
        json!({"status": 200, "body": "POST HTTP/1.1 300000"})
    );
    let url = server.origin() + "/header?traceparent";
    assert_eq!(get(&rig, &url).await, "");
    let traced = json!({"url": url, "headers": {"traceparent": "00-ab-cd-01"}});
    assert_eq!(rig.value("fetch", traced).await["body"], "00-ab-cd-01");
}

#[tokio::test]
async fn a_body_is_announced_only_if_there_is_one() {
    let (server, rig) = granted().await;
    for (method, send, header, expected) in [
        ("DELETE", 0, "transfer-encoding", ""),
        ("DELETE", 0, "content-length", ""),
        ("DELETE", 1, "transfer-encoding", "chunked"),
        ("GET", 0, "transfer-encoding", ""),
        ("GET", 1, "transfer-encoding", "chunked"),
        ("POST", 0, "content-length", "0"),
    ] {
        let url = format!("{}/header?{header}", server.origin());
        let args = json!({"url": url, "method": method, "send": send});
        assert_eq!(
            rig.value("fetch", args).await["body"],
            expected,
            "{method} {send}"
        );
    }
}

#[tokio::test]
async fn a_plugin_may_wait_before_it_writes_or_finishes_a_body() {
    let (server, rig) = granted().await;
    let url = server.origin() + "/";
    let late = json!({"url": url, "method": "POST", "send": 5, "pause_ms": 200});
    assert_eq!(rig.value("fetch", late).await["body"], "POST HTTP/1.1 5");
    let unfinished = json!({"url": url, "waits_first": true});
    assert_eq!(
        rig.value("fetch", unfinished).await["body"],
        "GET HTTP/1.1 0"
    );
}

#[tokio::test]
async fn connections_are_reused_but_not_between_tenants() {
    let (server, rig) = granted().await;
    for _ in 0..20 {
        get(&rig, &format!("{}/", server.origin())).await;
    }
    // A request may start just before the last one's connection is back in the pool.
    let opened = server.connections();
    assert!(opened < 10, "{opened}");
    get(
        &rig.granted(rig.access.grants().clone()),
        &format!("{}/", server.origin()),
    )
    .await;
    assert!(server.connections() > opened);
}

#[tokio::test]
async fn pasting_the_suggested_flag_works() {
    let server = Server::start(None).await;
    let port = server.address.port();
    let rig = resolving(&["localhost", "shop.test"], server.address).await;
    for (host, expected) in [
        (
            "127.0.0.1",
            format!(" --allow-http http://127.0.0.1:{port}"),
        ),
        (
            "localhost",
            format!(" --allow-http http://localhost:{port}"),
        ),
        (
            "Shop.Test",
            format!(" --allow-http http://shop.test:{port} --allow-http http://127.0.0.1:{port}"),
        ),
    ] {
        let (url, before) = (format!("http://{host}:{port}/"), server.connections());
        let mut pasted = String::new();
        while pasted.len() < expected.len() {
            pasted = format!(
                "{pasted} {}",
                suggestion(&denial(&rig.granted(flags(&pasted)), &url).await)
            );
        }
        assert_eq!(pasted, expected);
        assert_eq!(
            server.connections(),
            before,
            "a denied request dials nothing"
        );
        assert_eq!(
            get(&rig.granted(flags(&pasted)), &url).await,
            "GET HTTP/1.1 0"
        );
    }
}

#[tokio::test]
async fn host_is_sent_as_written() {
    let server = Server::start(None).await;
    let grants = format!(
        "--allow-http http://shop.test --allow-http {}",
        server.origin()
    );
    let rig = resolving(&["shop.test"], server.address)
        .await
        .granted(flags(&grants));
    for host in [
        "shop.test",
        "shop.test:80",
        "Shop.Test",
        &server.address.to_string(),
    ] {
        assert_eq!(get(&rig, &format!("http://{host}/header?host")).await, host);
    }
    let forged = json!({"url": "http://shop.test/", "headers": {"host": "other.test"}});
    assert_has(&rig.failure("fetch", forged).await, "Forbidden");
}

#[tokio::test]
async fn a_wildcard_stands_for_one_label_on_one_scheme_and_port() {
    let server = Server::start(None).await;
    let names = ["a.shop.test", "shop.test", "a.b.shop.test", "ashop.test"];
    let grants = format!(
        "--allow-http http://*.shop.test --allow-http {}",
        server.origin()
    );
    let rig = resolving(&names, server.address)
        .await
        .granted(flags(&grants));
    get(&rig, "http://a.shop.test/").await;
    for origin in [
        "http://shop.test",
        "http://a.b.shop.test",
        "http://ashop.test",
        "https://a.shop.test",
        "http://a.shop.test:81",
    ] {
        assert_eq!(
            suggestion(&denial(&rig, &format!("{origin}/")).await),
            format!("--allow-http {origin}")
        );
    }
}

#[tokio::test]
async fn each_redirect_is_checked_anew() {
    let ((server, rig), other) = (granted().await, Server::start(None).await);
    let redirect = |to: &Server| format!("{}/redirect?{}/", server.origin(), to.origin());
    assert_eq!(get(&rig, &redirect(&server)).await, "GET HTTP/1.1 0");
    assert_eq!(
        suggestion(&denial(&rig, &redirect(&other)).await),
        format!("--allow-http {}", other.origin())
    );
    assert_eq!(other.connections(), 0);
}

#[tokio::test]
async fn there_is_no_way_out_but_http() {
    let (server, rig) = granted().await;
    assert_has(
        &rig.failure("connect", json!({"port": server.address.port()}))
            .await,
        "access-denied",
    );
    let tunnel = json!({"url": server.origin() + "/", "method": "CONNECT"});
    assert_has(&rig.failure("fetch", tunnel).await, "MethodInvalid");
    assert_eq!(server.connections(), 0);
}

#[tokio::test]
async fn the_timeout_covers_a_server_that_never_answers() {
    let (server, rig) = granted().await;
    let url = server.origin() + "/stall";
    rig.fault(with_short_timeout("fetch", json!({"url": url})), "timeout")
        .await;
    assert_has(
        &rig.failure("fetch", json!({"url": url, "patience_ms": 50}))
            .await,
        "ConnectionReadTimeout",
    );
}

#[tokio::test]
async fn requests_and_bytes_are_capped_for_each_call() {
    let (server, rig) = granted().await;
    let rig = rig
        .limited(|limits| (limits.max_http_requests, limits.max_http_bytes) = (3, 1024))
        .warm();
    let url = |bytes| format!("{}/bytes?{bytes}", server.origin());
    for _ in 0..2 {
        rig.value("fetch", json!({"url": url(300), "times": 3}))
            .await;
    }
    assert_has(
        &rig.failure("fetch", json!({"url": url(1), "times": 4}))
            .await,
        "may make 3 HTTP requests",
    );
    for args in [
        json!({"url": url(1025)}),
        json!({"url": url(0), "method": "POST", "send": 1025}),
    ] {
        assert_has(
            &rig.failure("fetch", args).await,
            "may send and receive 1KiB",
        );
    }
}

/// Trust comes from the environment, so the test runs itself again with its own certificate there.
#[tokio::test]
async fn https_needs_a_trusted_certificate_for_the_name() {
    const FOLDER: &str = "BACKSTITCH_TEST_CERTIFICATES";
    let Some(folder) = std::env::var_os(FOLDER).map(std::path::PathBuf::from) else {
        let folder = tempfile::tempdir().unwrap();
        let child = std::process::Command::new(std::env::current_exe().unwrap())
            .args([
                "--exact",
                "http::https_needs_a_trusted_certificate_for_the_name",
            ])
            .env(FOLDER, folder.path())
            .env("SSL_CERT_FILE", folder.path().join("trusted.pem"))
            .output();
        return assert_has(
            &String::from_utf8_lossy(&child.unwrap().stdout),
            "ok. 1 passed",
        );
    };
    for (name, trusted, refusal) in [
        ("shop.test", true, None),
        ("other.test", true, Some("not valid for name")),
        (
            "shop.test",
            false,
            Some("to trust a private authority or a self-signed certificate, set SSL_CERT_FILE"),
        ),
    ] {
        let [served, unrelated] = [name, "unrelated.test"]
            .map(|name| rcgen::generate_simple_self_signed([name.into()]).unwrap());
        std::fs::write(
            folder.join("trusted.pem"),
            if trusted { &served } else { &unrelated }.cert.pem(),
        )
        .unwrap();
        let key = PrivateKeyDer::Pkcs8(served.signing_key.serialize_der().into());
        #[allow(deprecated, reason = "there is only one provider to choose from")]
        let tls = rustls::ServerConfig::builder().with_no_client_auth();
        let mut tls = tls
            .with_single_cert(vec![served.cert.der().clone()], key)
            .unwrap();
        tls.alpn_protocols = vec![b"h2".to_vec()];
        let server = Server::start(Some(Arc::new(tls).into())).await;
        let grants = format!(
            "--allow-http https://shop.test --allow-http https://{}",
            server.address
        );
        let rig = resolving(&["shop.test"], server.address)
            .await
            .granted(flags(&grants));
        match refusal {
            None => assert_eq!(get(&rig, "https://shop.test/").await, "GET HTTP/2.0 0"),
            Some(refusal) => assert_has(&denial(&rig, "https://shop.test/").await, refusal),
        }
    }
}
