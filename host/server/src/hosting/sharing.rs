//! Tests of how tenants' tasks share a server's threads.

use std::future::pending;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use backstitch_runtime::Settings;
use backstitch_store::Memory;
use tokio::sync::oneshot;

use super::{CompilerCommand, NodeRuntime};
use crate::activity::RunActivity;

async fn host() -> NodeRuntime {
    let compiler = CompilerCommand {
        program: "never started".into(),
        args: Vec::new(),
        max_time: Duration::ZERO,
        max_memory: 0,
    };
    let (store, activity) = (Arc::new(Memory::default()), Arc::new(RunActivity::new()));
    NodeRuntime::new(store, Settings::default(), compiler, activity).unwrap()
}

fn threads() -> usize {
    2 * std::thread::available_parallelism().unwrap().get()
}

#[tokio::test]
async fn a_panic_fails_its_own_request_and_costs_no_thread() {
    let tenant = host().await.operator();
    for _ in 0..=threads() {
        assert!(tenant.serve(async { panic!("on purpose") }).await.is_err());
    }
    assert_eq!(tenant.serve(async { 7 }).await.unwrap(), 7);
}

#[tokio::test]
async fn work_that_nobody_waits_for_is_cut_off() {
    let tenant = host().await.operator();
    let ((begin, begun), (held, dropped)) = (oneshot::channel(), oneshot::channel::<()>());
    let served = tenant.serve(async move {
        let _held = (held, begin.send(()));
        pending::<()>().await;
    });
    begun.await.unwrap();
    drop(served);
    assert!(dropped.await.is_err());
}

#[tokio::test]
async fn a_tenant_does_not_queue_behind_the_tasks_of_another() {
    let host = host().await;
    let (busy, quiet, done) = (
        host.operator(),
        host.operator(),
        Arc::new(AtomicUsize::new(0)),
    );
    let backlog = 1000 * threads();
    for done in vec![done.clone(); backlog] {
        busy.spawn(async move {
            std::thread::sleep(Duration::from_millis(2));
            done.fetch_add(1, SeqCst);
        });
    }
    let before_it = quiet.serve(async move { done.load(SeqCst) }).await.unwrap();
    assert!(before_it < backlog / 2, "{before_it}");
}

#[test]
fn tasks_end_with_the_runtime() {
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let (tenant, held) = (runtime.block_on(host()).operator(), Arc::new(()));
    for held in vec![held.clone(); 10 * threads()] {
        tenant.spawn(async move {
            let _held = held;
            loop {
                tokio::task::yield_now().await;
            }
        });
    }
    drop(runtime);
    assert_eq!(Arc::strong_count(&held), 1);
}
