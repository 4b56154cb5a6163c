//! Health checks of targets that start, fail, stop and recover.

use std::sync::atomic::Ordering::SeqCst;

use backstitch_net::SendErrorKind;
use backstitch_net::services::TargetState::{Healthy, Initial, Unhealthy};

use crate::support::{ROUTE, Rig, app, spread};
use crate::upstream::Upstream;

const QUICK: &str = "health = { path = '/up', interval = '20ms', timeout = '1m' }";

#[tokio::test]
async fn a_target_dies_and_returns_and_no_request_fails() {
    let targets = [Upstream::start(), Upstream::start()];
    let rig = Rig::new(&app(&targets, &format!("{QUICK}\n{ROUTE}")));
    rig.await_states(&[Healthy, Healthy]).await;
    assert_eq!(spread(rig.names(0..4).await).len(), 2);

    targets[0].kill().await;
    for _ in 0..4 {
        assert_eq!(rig.get("/").await.name(), targets[1].url);
    }
    rig.await_states(&[Unhealthy, Healthy]).await;
    assert!(
        rig.gateway.status()[0].targets[0]
            .error
            .as_ref()
            .unwrap()
            .starts_with("the connection")
    );

    targets[0].revive();
    rig.await_states(&[Healthy, Healthy]).await;
    assert_eq!(rig.gateway.status()[0].targets[0].error, None);
    assert_eq!(
        spread(rig.names(0..4).await)
            .into_values()
            .collect::<Vec<_>>(),
        [2, 2]
    );
}

#[tokio::test]
async fn only_healthy_targets_get_requests_and_none_is_a_502_or_an_unsent_call() {
    let targets = [Upstream::start(), Upstream::start()];
    targets[0].state.is_sick.store(true, SeqCst);
    let rig = Rig::new(&app(&targets, &format!("{QUICK}\n{ROUTE}")));
    assert_eq!(
        spread(rig.names(0..6).await),
        [(targets[1].url.clone(), 6)].into()
    );

    targets[1].state.is_sick.store(true, SeqCst);
    rig.await_states(&[Unhealthy, Unhealthy]).await;
    assert_eq!(rig.get("/").await.status, 502);
    let error = rig.call("", "/").await.unwrap_err();
    assert!(error.is_unsent && error.to_string().contains("app has no healthy target"));
    assert_eq!(
        targets.each_ref().map(|it| it.state.served.load(SeqCst)),
        [0, 6]
    );
}

#[tokio::test]
async fn one_pass_starts_a_target_one_failure_stops_it_and_a_run_of_passes_brings_it_back() {
    let target = Upstream::start();
    let rig = Rig::new(&app(
        [&target],
        "health = { path = '/hold', interval = '1ms', timeout = '5m', threshold = 3 }",
    ));
    target.await_held(1).await;
    assert_eq!(rig.states(), [Initial]);
    let story = [
        (true, Healthy),
        (false, Unhealthy),
        (true, Unhealthy),
        (true, Unhealthy),
        (false, Unhealthy),
        (true, Unhealthy),
        (true, Unhealthy),
        (true, Healthy),
    ];
    for (check, (passes, state)) in (1..).zip(story) {
        target.state.is_sick.store(!passes, SeqCst);
        target.state.gate.add_permits(1);
        target.await_held(check + 1).await;
        assert_eq!(rig.states(), [state], "after check {check}");
    }
}

#[tokio::test]
async fn the_first_check_is_immediate_and_early_calls_wait_for_it() {
    let target = Upstream::start();
    let rig = Rig::new(&app(
        [&target],
        "health = { path = '/hold', interval = '1h', timeout = '5m' }",
    ));
    let mut call = Box::pin(rig.call("", "/"));
    tokio::select! {
        answer = &mut call => panic!("{answer:?}"),
        () = target.await_held(1) => assert_eq!(target.state.served.load(SeqCst), 0),
    }
    target.state.gate.add_permits(1);
    assert_eq!(call.await.unwrap().name(), target.url);
}

#[tokio::test]
async fn a_check_that_gets_no_answer_fails() {
    let target = Upstream::start();
    let rig = Rig::new(&app(
        [&target],
        "health = { path = '/hold', interval = '1h', timeout = '30ms' }",
    ));
    assert!(rig.call("", "/").await.unwrap_err().is_unsent);
    assert_eq!(
        rig.gateway.checked().await[0].targets[0].error.as_deref(),
        Some("no answer in 30ms")
    );
}

#[tokio::test]
async fn an_unchecked_target_is_healthy_and_a_request_that_it_refuses_goes_whole_to_the_next() {
    let targets = [Upstream::start(), Upstream::start()];
    targets[0].kill().await;
    let rig = Rig::new(&app(&targets, ""));
    for _ in 0..3 {
        assert_eq!(
            rig.call("", "/").await.unwrap().body["body"],
            "from a plugin"
        );
    }
    assert_eq!(rig.states(), [Healthy, Healthy]);

    let error = Rig::new(&app(&targets[..1], ""))
        .call("", "/")
        .await
        .unwrap_err();
    assert!(error.is_unsent);
    assert_eq!(
        error.to_string(),
        "no target of the service app can be reached: the connection was refused"
    );
}

#[tokio::test]
async fn a_request_that_may_have_had_its_effect_is_not_sent_again() {
    let targets = [Upstream::start(), Upstream::start()];
    targets[1].state.gate.add_permits(1);
    let rig = Rig::new(&app(&targets, ""));
    let (answer, ()) = tokio::join!(rig.call("", "/hold"), async {
        targets[0].await_held(1).await;
        targets[0].kill().await;
    });
    let error = answer.unwrap_err();
    assert!(
        !error.is_unsent && matches!(error.kind, SendErrorKind::Terminated),
        "{error:?}"
    );
    assert_eq!(targets[1].state.held.load(SeqCst), 0);
}
