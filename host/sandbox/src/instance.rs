//! One instance of a component: running calls in it, and explaining why it was stopped.

use std::future::poll_fn;
use std::pin::pin;

use wasmtime::component::ResourceTableError;
use wasmtime::{Engine, Store, Trap, UpdateDeadline};
use wasmtime_wasi::I32Exit;

use crate::capability::{Session, StoreData};
use crate::epoch::{GRACE, Ticker};
use crate::limits::{ByteSize, saturate};
use crate::memory::OutOfMemory;
use crate::{CallLog, Failure};

/// A store, and the exports `E` of the component in it once that has started.
pub(crate) struct Instance<E> {
    store: Store<StoreData>,
    exports: Option<E>,
}

pub(crate) struct CallEnd<T> {
    /// The guest's answer, or the fault that stopped it.
    pub result: Result<T, Failure>,
    pub logs: Vec<CallLog>,
}

impl<E> Instance<E> {
    /// Prepares the instance in `slot` for a call, and creates one if there is none.
    pub fn begin<'a>(
        slot: &'a mut Option<Self>,
        engine: &Engine,
        session: Session,
    ) -> &'a mut Self {
        let instance = match slot {
            Some(instance) => {
                instance.store.data_mut().session = session;
                instance
            }
            None => slot.insert(Self {
                store: new_store(engine, session),
                exports: None,
            }),
        };
        let StoreData {
            session,
            memory,
            recorder,
            ..
        } = instance.store.data_mut();
        let limits = *session.access.limits();
        memory.limit = saturate(limits.max_memory).saturating_add(session.extra_memory);
        recorder.begin(session.host.clone(), session.masker.clone());
        instance.store.set_hostcall_fuel(limits.max_transfer());
        instance.store.set_epoch_deadline(1);
        instance
    }

    /// Runs guest code under the session's limits. After a fault the instance must be dropped.
    pub async fn run<T>(
        &mut self,
        ticker: &Ticker,
        work: impl AsyncFnOnce(&mut Store<StoreData>, &mut Option<E>) -> wasmtime::Result<T>,
    ) -> CallEnd<T> {
        let shared = self.store.data().session.shared.clone();
        let finished = {
            let mut work = pin!(work(&mut self.store, &mut self.exports));
            let work = pin!(poll_fn(|cx| {
                let _busy = shared.activity.busy();
                work.as_mut().poll(cx)
            }));
            shared.deadline.enforce(pin!(ticker.drive(work))).await
        };
        let StoreData {
            session, recorder, ..
        } = self.store.data_mut();
        // An idle instance must not keep its last run alive.
        session.host = None;
        let (logs, stderr) = recorder.finish();
        let result = match finished {
            Some(result) => result.map_err(|error| fault(&error, session, &stderr)),
            None => Err(timed_out(session.timeout)),
        };
        CallEnd { result, logs }
    }

    /// See [`StoreData::explain`].
    pub fn explain(&self, failure: &mut Failure) {
        self.store.data().explain(failure);
    }

    /// See [`StoreData::is_reusable`].
    pub fn is_reusable(&mut self) -> bool {
        self.store.data_mut().is_reusable()
    }
}

fn new_store(engine: &Engine, session: Session) -> Store<StoreData> {
    let mut store = Store::new(engine, StoreData::new(session));
    store.limiter(|state| &mut state.memory);
    store.epoch_deadline_callback(|mut store| {
        let slices = &mut store.data_mut().session.slices;
        *slices = slices.checked_sub(1).ok_or(OutOfSlices)?;
        if store.data().session.began.elapsed() < GRACE {
            return Ok(UpdateDeadline::Continue(1));
        }
        let busy = store.data().session.shared.activity.busy();
        let yield_now = async move {
            // Tokio's own yield lets timers and I/O run first, which a plain wake-up does not.
            tokio::task::yield_now().await;
            drop(busy);
        };
        Ok(UpdateDeadline::YieldCustom(1, Box::pin(yield_now)))
    });
    store
}

/// Stops a guest that has used all its time slices.
#[derive(Debug, thiserror::Error)]
#[error("out of time")]
struct OutOfSlices;

fn timed_out(limit: std::time::Duration) -> Failure {
    Failure::new(
        "timeout",
        format!("the call did not finish within {limit:?}"),
    )
}

fn fault(error: &wasmtime::Error, session: &Session, stderr: &str) -> Failure {
    let limits = session.access.limits();
    if error.is::<OutOfSlices>() {
        return timed_out(limits.max_expression_time);
    }
    if error.is::<OutOfMemory>() {
        let limit = ByteSize(limits.max_memory);
        let message = format!("the call needs more than {limit} of memory (see --max-memory)");
        return Failure::new("memory_limit", message);
    }
    let cause = error.root_cause().to_string();
    // Wasmtime's type for this error is private, so only its text identifies it.
    if cause.contains("fuel allocated for hostcalls") {
        return limits.too_large("the call handed over too much at once");
    }
    let mut message = if let Some(ResourceTableError::Full) = error.downcast_ref() {
        format!(
            "the plugin has more than {} files, streams and other handles open",
            limits.max_handles
        )
    } else if let Some(I32Exit(status)) = error.downcast_ref() {
        format!("the plugin exited with status {status} instead of answering")
    } else if error.is::<Trap>() {
        format!(
            "the plugin crashed ({})",
            cause.trim_start_matches("wasm trap: ")
        )
    } else {
        format!("the plugin was stopped: {cause}")
    };
    if !stderr.trim().is_empty() {
        message = format!("{message}\n{}", stderr.trim());
    }
    Failure::new("trap", message)
}
