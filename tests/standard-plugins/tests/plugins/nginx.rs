//! The `http` plugin against a real nginx, directly and as a service of the gateway.

use std::fs;
use std::net::TcpListener;
use std::sync::Arc;

use backstitch_net::config::{ConfigFile, ConfigScope};
use backstitch_net::services::ServiceRegistry;
use backstitch_sandbox::GrantKind;
use serde_json::{Value, json};
use test_nginx::Nginx;

use crate::harness::{Verb, World};

/// A world that may reach each of `targets`, and the service `app` that has them all.
fn reaching(nginx: &Nginx, targets: &[&str]) -> World {
    let mut world = World::new();
    for target in targets {
        world.grant(GrantKind::Http, target);
    }
    world.grant(GrantKind::Services, "app");
    let file = nginx.path("gateway.toml");
    fs::write(&file, format!("[services.app]\ntargets = {targets:?}")).unwrap();
    let config = ConfigFile::read(&file, ConfigScope::Everything, &|_| None).unwrap();
    let gateway = ServiceRegistry::default();
    world.runtime.block_on(async { gateway.apply(config) });
    world.connect(&nginx.connections().with_services(Arc::new(gateway)));
    world
}

/// Calls `case` with each way to nginx, and the protocol that it sees that way.
fn each_way(case: impl Fn(&World, &str, &str)) {
    let nginx = Nginx::start();
    for (origin, protocol) in nginx.origins() {
        let world = reaching(&nginx, &[&origin]);
        case(&world, &origin, protocol);
        case(&world, "http://app", protocol);
    }
}

/// Its dav module answers 415 to a `DELETE` that announces a body.
#[test]
fn a_request_with_no_body_announces_none() {
    each_way(|world, origin, protocol| {
        let url = format!("{origin}/dav/a");
        world
            .run("http/put", json!({"url": url, "body": "tea"}))
            .unwrap();
        let reply = world.run("http/delete", json!({"url": url})).unwrap();
        assert_eq!(reply["status"], 204);
        assert_eq!(reply["headers"]["x-answered"], protocol);
    });
}

#[test]
fn only_an_unsafe_request_that_may_have_had_its_effect_is_in_doubt() {
    each_way(|world, origin, _| {
        for (step, path, named, code, is_in_doubt) in [
            ("post", "dead", json!([]), "http_502", true),
            ("delete", "slow", json!([]), "http_504", true),
            ("post", "broken", json!([500]), "http_500", true),
            ("put", "broken", json!([404, "5xx"]), "http_500", true),
            ("post", "303?to=/missing", json!([]), "http_404", true),
            ("post", "302?to=/broken", json!([]), "http_500", true),
            (
                "put",
                "303?to=/307?to=/missing",
                json!([]),
                "http_404",
                true,
            ),
            ("post", "307?to=/slow", json!([]), "http_504", true),
            ("post", "307?to=/broken", json!([500]), "http_500", true),
            ("post", "broken", json!([503]), "http_500", false),
            ("post", "307?to=/missing", json!([]), "http_404", false),
            ("put", "302?to=/missing", json!([]), "http_404", false),
            ("get", "slow", json!([]), "http_504", false),
            ("get", "broken", json!([500]), "http_500", false),
            ("get", "303?to=/missing", json!([]), "http_404", false),
        ] {
            let args = json!({"url": format!("{origin}/{path}"), "in_doubt": named});
            let failure = world.run(&format!("http/{step}"), args).unwrap_err();
            let details: Value = serde_json::from_str(&failure.details.unwrap()).unwrap();
            assert_eq!(
                (&*failure.code, details["in_doubt"] == true),
                (code, is_in_doubt),
                "{step} {origin}/{path}"
            );
        }
    });
}

#[test]
fn a_request_past_a_goaway_is_sent_again() {
    for is_service in [false, true] {
        let nginx = Nginx::start();
        let relay = nginx.relay();
        let world = reaching(&nginx, &[&relay.origin]);
        let origin = if is_service {
            "http://app"
        } else {
            &relay.origin
        };
        let names = ["a", "b", "c", "d", "e"];
        let [first, rest @ ..] = names.map(|name| {
            let args = json!({"url": format!("{origin}/dav/{name}"), "body": name.repeat(8000)});
            world.step("http/put", args)
        });
        first.run().unwrap();
        // They all leave on a connection that has room for one more request.
        relay.hold_until(rest.len() * 8000);
        world.all(&rest, Verb::Run);
        for name in names {
            let stored = fs::read_to_string(nginx.path("dav").join(name)).unwrap();
            assert!(stored == name.repeat(8000), "{name}");
        }
        assert_eq!(
            nginx.served(),
            names.map(|name| format!("PUT /dav/{name} 201"))
        );
    }
}

#[test]
fn only_a_safe_request_whose_connection_closed_goes_to_the_next_target() {
    let nginx = Nginx::start();
    let [(working, _), _] = nginx.origins();
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let closing = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming() {
            // Closing at once could beat the request, which would then be free to go on.
            _ = stream.unwrap().peek(&mut [0]);
        }
    });
    let send = |uses| {
        let world = reaching(&nginx, &[&closing, &working]);
        world.run(uses, json!({"url": "http://app/text"}))
    };
    assert_eq!(send("http/get").unwrap()["body"], "no JSON");
    assert_eq!(send("http/delete").unwrap_err().code, "outcome_unknown");
    assert_eq!(nginx.served(), ["GET /text 200"]);
}
