//! Which route a request takes.

use crate::support::Rig;

/// Each route's tenant is its name.
fn routes(routes: &[(&str, &str)]) -> std::sync::Arc<Rig> {
    let route = |(name, keys): &(&str, &str)| {
        format!("[[routes]]\nlisten = '127.0.0.1:0'\nworkflow = 'w'\ntenant = '{name}'\n{keys}\n")
    };
    Rig::new(&routes.iter().map(route).collect::<String>())
}

async fn taken(rig: &Rig, host: &str, path: &str) -> String {
    let answer = rig
        .send(rig.request("POST", path).header("host", host), "")
        .await;
    answer.body["name"]
        .as_str()
        .map_or_else(|| answer.status.to_string(), Into::into)
}

#[tokio::test]
async fn hosts_ignore_case_port_and_a_trailing_dot_and_a_star_is_one_label() {
    let rig = routes(&[
        ("star", "hosts = ['*.Shop.example.com']"),
        (
            "exact",
            "hosts = ['VIP.shop.example.com.', '[::1]', 'bücher.example']",
        ),
    ]);
    for (host, route) in [
        ("a.shop.example.com", "star"),
        ("A.SHOP.example.com.:8443", "star"),
        ("vip.shop.example.com", "exact"),
        ("Vip.Shop.Example.Com.:80", "exact"),
        ("[::1]:8080", "exact"),
        ("xn--bcher-kva.example", "exact"),
        ("shop.example.com", "404"),
        (".shop.example.com", "404"),
        ("a.b.shop.example.com", "404"),
        ("ashop.example.com", "404"),
        ("vip.shop.example.com.example.org", "404"),
        ("me@vip.shop.example.com", "400"),
        ("", "400"),
    ] {
        assert_eq!(taken(&rig, host, "/").await, route, "{host}");
    }
}

#[tokio::test]
async fn the_closest_host_wins_and_then_the_longest_whole_prefix() {
    let rig = routes(&[
        ("any", ""),
        (
            "star-deep",
            "hosts = ['*.example.com']\npath = '/orders/old'",
        ),
        ("orders", "hosts = ['a.example.com']\npath = '/orders/'"),
        ("new", "hosts = ['a.example.com']\npath = '/orders/new'"),
        ("accented", "path = '/café'"),
    ]);
    for (path, route) in [
        ("/orders", "orders"),
        ("/orders/?new", "orders"),
        ("/orders/old", "orders"),
        ("/orders/new/1", "new"),
        ("/%6frders/newer", "orders"),
        ("/ordersx", "any"),
        ("/Orders", "any"),
        ("/caf%C3%A9", "accented"),
        ("/orders/../admin", "400"),
        ("/orders/%2e%2E%2fadmin", "400"),
        ("/orders/..;/admin", "400"),
        ("/orders/..a", "orders"),
    ] {
        assert_eq!(taken(&rig, "a.example.com", path).await, route, "{path}");
    }
    assert_eq!(
        taken(&rig, "b.example.com", "/orders/old").await,
        "star-deep"
    );
}

#[tokio::test]
async fn malformed_requests_are_refused() {
    let rig = routes(&[("any", "")]);
    for (head, status) in [
        ("POST / HTTP/1.1".into(), "400"),
        ("POST / HTTP/1.1\r\nhost: a\r\nhost: b".into(), "400"),
        ("OPTIONS * HTTP/1.1\r\nhost: a".into(), "400"),
        ("CONNECT a:80 HTTP/1.1\r\nhost: a".into(), "501"),
        ("TRACE / HTTP/1.1\r\nhost: a".into(), "501"),
        ("nonsense".into(), "400"),
        (format!("POST / HTTP/1.1{}", "\r\na: b".repeat(200)), "431"),
    ] {
        let answer = rig
            .raw(format!("{head}\r\nconnection: close\r\n\r\n"))
            .await;
        assert!(
            answer.starts_with(&format!("HTTP/1.1 {status}")),
            "{head:.80}: {answer}"
        );
    }
}
