//! Reloading the configuration while requests are in flight.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use backstitch_gateway::ConfigScope;
use backstitch_net::services::TargetState::{Draining, Healthy, Unhealthy};
use futures::{SinkExt, StreamExt};
use tokio_tungstenite::connect_async;
use tokio_tungstenite::tungstenite::Message;

use crate::support::{ROUTE, Rig, app, eventually};
use crate::upstream::Upstream;

#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn no_request_fails_while_the_table_is_reloaded_under_load() {
    let targets: [_; 4] = std::array::from_fn(|_| Upstream::start());
    let checked = format!("health = {{ path = '/up', timeout = '1m' }}\n{ROUTE}");
    let rig = Rig::new(&app(&targets[..1], &checked));
    let (answered, is_over) = (
        Arc::new(AtomicUsize::new(0)),
        Arc::new(AtomicBool::new(false)),
    );
    let client = |number| {
        let (rig, answered, is_over) = (rig.clone(), answered.clone(), is_over.clone());
        tokio::spawn(async move {
            while !is_over.load(SeqCst) {
                let answer = match number % 3 {
                    0 => rig.call("", "/").await.unwrap(),
                    1 => rig.send(rig.request("POST", "/"), "kept alive").await,
                    _ => {
                        rig.send(
                            rig.request("POST", "/").header("connection", "close"),
                            "new",
                        )
                        .await
                    }
                };
                assert_eq!(answer.status, 200, "{}", answer.body);
                answered.fetch_add(1, SeqCst);
            }
        })
    };
    let clients: Vec<_> = (0..12).map(client).collect();
    for reload in 0..40 {
        // Some configurations keep a target of the previous one, and some keep none.
        rig.load(&app(
            &targets[[0..2, 1..3, 3..4, 0..1][reload % 4].clone()],
            &checked,
        ));
        let wanted = answered.load(SeqCst) + 25;
        eventually("requests are answered", || {
            answered.load(SeqCst) >= wanted || clients.iter().any(|it| it.is_finished())
        })
        .await;
    }
    is_over.store(true, SeqCst);
    futures::future::try_join_all(clients).await.unwrap();
    let served = targets
        .each_ref()
        .map(|target| target.state.served.load(SeqCst));
    assert!(!served.contains(&0));
    assert_eq!(served.iter().sum::<usize>(), answered.load(SeqCst));
    rig.await_states(&[Healthy]).await;
}

#[tokio::test]
async fn a_removed_target_drains_its_requests_and_websockets() {
    let (old, new) = (Upstream::start(), Upstream::start());
    let rig = Rig::new(&app([&old], ROUTE));
    let (mut socket, _) = connect_async(format!("ws://{}/socket", rig.address()))
        .await
        .unwrap();
    let (held, ()) = tokio::join!(rig.get("/hold"), async {
        old.await_held(1).await;
        rig.load(&app([&new], ROUTE));
        assert_eq!(rig.states(), [Healthy, Draining]);
        assert_eq!(rig.gateway.status()[0].targets[1].in_flight, Some(2));
        for _ in 0..2 {
            assert_eq!(rig.get("/").await.name(), new.url);
        }
        old.state.gate.add_permits(1);
    });
    assert_eq!(held.name(), old.url);

    socket.send(Message::text("still there")).await.unwrap();
    assert_eq!(
        socket.next().await.unwrap().unwrap(),
        Message::text("still there")
    );
    assert_eq!(rig.states(), [Healthy, Draining]);
    drop(socket);
    rig.await_states(&[Healthy]).await;
}

#[tokio::test]
async fn a_removed_listener_finishes_its_requests_and_closes() {
    let target = Upstream::start();
    let rig = Rig::new(&app([&target], ROUTE));
    let (held, ()) = tokio::join!(rig.get("/hold"), async {
        target.await_held(1).await;
        // The system has accepted this one, and the gateway has not.
        let mut queued = std::net::TcpStream::connect(rig.address()).unwrap();
        std::io::Write::write_all(&mut queued, b"GET / HTTP/1.1\r\nhost: a\r\n\r\n").unwrap();
        rig.load("");
        let answer = tokio::task::spawn_blocking(|| std::io::read_to_string(queued)).await;
        assert!(answer.unwrap().unwrap().starts_with("HTTP/1.1 200"));
        assert_eq!(
            (rig.front.addresses(), rig.states()),
            (vec![], vec![Draining])
        );
        target.state.gate.add_permits(1);
    });
    assert_eq!(held.name(), target.url);
    assert_eq!(held.headers["connection"], "close");
    rig.front.close().await;
    rig.await_states(&[]).await;
}

#[tokio::test]
async fn a_target_that_stays_keeps_its_state() {
    let target = Upstream::start();
    target.state.is_sick.store(true, SeqCst);
    let health = "health = { path = '/up', interval = '1h' }";
    let rig = Rig::new(&app([&target], health));
    rig.await_states(&[Unhealthy]).await;
    rig.load(&app([&target], &format!("{health}\nalgorithm = 'random'")));
    assert_eq!(rig.states(), [Unhealthy]);
    rig.load(&app([&target], ""));
    assert_eq!(rig.states(), [Healthy]);
}

#[tokio::test]
async fn a_table_that_cannot_be_used_changes_nothing() {
    let (old, new) = (Upstream::start(), Upstream::start());
    let rig = Rig::new(&app([&old], ROUTE));
    let taken = ROUTE.replace("127.0.0.1:0", new.url.strip_prefix("http://").unwrap());
    let why = rig
        .front
        .apply(
            rig.read(app([&new], &taken), ConfigScope::Everything)
                .unwrap(),
        )
        .unwrap_err();
    assert!(why.starts_with("cannot listen on 127.0.0.1:"), "{why}");
    rig.front
        .reload(rig.read(app([&new], "algorithm = 'best'"), ConfigScope::Everything));
    assert_eq!(rig.get("/").await.name(), old.url);
    assert_eq!(rig.states(), [Healthy]);
}
