//! Fresh and warm instances, and waiting for one.

use std::sync::Arc;
use std::time::Duration;

use backstitch_sandbox::CallRequest;
use futures::future::join_all;
use serde_json::json;

use crate::support::{Rig, SHORT_TIMEOUT, config, flags, request, with_short_timeout};

async fn with_instances(instances: u32) -> Rig {
    let mut config = config();
    config.instances = instances;
    Rig::with(config).await
}

async fn count(rig: &Rig) -> u64 {
    rig.value("count", json!({})).await.as_u64().unwrap()
}

#[tokio::test]
async fn every_call_gets_a_fresh_instance_pooled_or_not() {
    for pooled in [true, false] {
        let mut config = config();
        config.pooled = pooled;
        let rig = Rig::with(config).await;
        assert_eq!([count(&rig).await, count(&rig).await], [1, 1]);
        rig.fault(request("eat-memory", json!({})), "memory_limit")
            .await;
    }
}

#[tokio::test]
async fn a_warm_instance_is_kept_for_its_own_scope_and_grants() {
    let rig = Rig::new().await.warm();
    assert_eq!([count(&rig).await, count(&rig).await], [1, 2]);
    assert_eq!(count(&rig.warm()).await, 1);
    assert_eq!(count(&rig.granted(flags("--secret TOKEN"))).await, 1);
    assert_eq!(
        count(&rig.granted(flags(""))).await,
        3,
        "equal grants share"
    );
    rig.failure("fail", json!({})).await;
    assert_eq!(
        count(&rig).await,
        4,
        "a step's own failure does not spoil it"
    );
}

#[tokio::test]
async fn a_warm_instance_is_dropped_after_a_fault_or_once_bloated() {
    let rig = Rig::new().await.warm();
    for (request, code) in [
        (request("trap", json!({})), "trap"),
        (with_short_timeout("sleep", json!({})), "timeout"),
    ] {
        count(&rig).await;
        rig.fault(request, code).await;
        assert_eq!(count(&rig).await, 1);
    }
    rig.value("eat-memory", json!({"mib": 200})).await;
    assert_eq!(count(&rig).await, 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn load_past_the_pool_waits() {
    let rig = with_instances(2).await;
    assert_eq!(rig.sandbox.instances(), 2);
    // More scopes than the allocator has room for, so idle instances must be evicted.
    let scopes: Vec<_> = (0..100).map(|_| rig.warm()).collect();
    let calls = scopes
        .iter()
        .cloned()
        .map(|rig| tokio::spawn(async move { rig.value("sleep", json!({"ms": 2})).await }));
    for result in join_all(calls).await {
        assert_eq!(result.unwrap(), json!(null));
    }
}

#[tokio::test]
async fn a_call_waits_off_the_clock_and_gets_the_slot_of_one_that_is_dropped() {
    let rig = with_instances(1).await;
    for step in ["spin", "sleep"] {
        let holder = tokio::spawn({
            let rig = rig.clone();
            async move { rig.run(step, json!({})).await }
        });
        rig.engine.logged.notified().await;
        let timeout = Duration::from_secs(2);
        let mut waiter = Box::pin(rig.send(CallRequest {
            timeout,
            ..request("echo", json!(7))
        }));
        assert!(
            tokio::time::timeout(timeout + SHORT_TIMEOUT, &mut waiter)
                .await
                .is_err(),
            "it should still wait"
        );
        holder.abort();
        assert_eq!(waiter.await.outcome, rig.run("echo", json!(7)).await);
    }
    assert_eq!(
        Arc::strong_count(&rig.engine),
        1,
        "nothing holds on to the engine"
    );
}

#[tokio::test]
async fn a_spinning_plugin_does_not_starve_others() {
    let rig = Rig::new().await;
    let others = async {
        rig.engine.logged.notified().await;
        rig.value("sleep", json!({"ms": 1})).await
    };
    tokio::select! {
        outcome = rig.run("spin", json!({})) => panic!("the others never ran: {outcome:?}"),
        value = others => assert_eq!(value, json!(null)),
    }
}
