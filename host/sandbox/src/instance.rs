//! One store: what a guest holds, the limits on it, and why it was stopped.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;

use wasmtime::component::{ResourceTable, ResourceTableError};
use wasmtime::{Engine, ResourceLimiter, Store, Trap, UpdateDeadline};
use wasmtime_wasi::{I32Exit, WasiCtx};
use wasmtime_wasi_http::WasiHttpCtx;

use crate::capability::files::Trail;
use crate::epoch::{GRACE, Ticker};
use crate::limits::{MAX_HEADERS, MAX_RANDOM, Size, saturate};
use crate::logs::{Recorder, Source};
use crate::session::Session;
use crate::{Failure, Log, lock};

pub(crate) struct State {
    pub wasi: WasiCtx,
    pub http: WasiHttpCtx,
    pub table: ResourceTable,
    pub recorder: Recorder,
    pub trail: Trail,
    pub session: Session,
    memory: MemoryMeter,
}

impl State {
    fn new(session: Session) -> Self {
        let recorder = Recorder::default();
        let mut wasi = WasiCtx::builder()
            .stdout(recorder.stream(Source::Stdout))
            .stderr(recorder.stream(Source::Stderr))
            .allow_tcp(false)
            .allow_udp(false)
            .allow_ip_name_lookup(false)
            .max_random_size(MAX_RANDOM)
            .build();
        wasi.filesystem().clone_from(session.access.filesystem());
        let mut http = WasiHttpCtx::new();
        http.set_field_size_limit(saturate(MAX_HEADERS));
        let mut table = ResourceTable::new();
        table.set_max_capacity(session.access.limits().max_handles as usize);
        let (trail, memory) = Default::default();
        Self {
            wasi,
            http,
            table,
            recorder,
            trail,
            session,
            memory,
        }
    }
}

/// A store, and the exports `E` of the component in it once that has started.
pub(crate) struct Instance<E> {
    store: Store<State>,
    exports: Option<E>,
}

pub(crate) struct Ended<T> {
    /// The guest's answer, or the fault that stopped it.
    pub result: Result<T, Failure>,
    pub logs: Vec<Log>,
}

impl<E> Instance<E> {
    /// Readies the instance in `slot` for a call, making one if there is none.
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
        let State {
            session,
            memory,
            recorder,
            trail,
            ..
        } = instance.store.data_mut();
        let limits = *session.access.limits();
        memory.limit = saturate(limits.max_memory).saturating_add(session.extra_memory);
        recorder.begin(session.host.clone(), session.masker.clone());
        trail.begin();
        instance.store.set_hostcall_fuel(limits.max_transfer());
        instance.store.set_epoch_deadline(1);
        instance
    }

    /// Runs guest code under the session's limits. After a fault the instance must be dropped.
    pub async fn run<T>(
        &mut self,
        ticker: &Ticker,
        work: impl AsyncFnOnce(&mut Store<State>, &mut Option<E>) -> wasmtime::Result<T>,
    ) -> Ended<T> {
        let tally = self.store.data().session.tally.clone();
        let finished = {
            let mut work = pin!(work(&mut self.store, &mut self.exports));
            let work = pin!(poll_fn(|cx| {
                let _busy = tally.activity.busy();
                work.as_mut().poll(cx)
            }));
            tally.deadline.bound(pin!(ticker.drive(work))).await
        };
        let State {
            session, recorder, ..
        } = self.store.data_mut();
        // An idle instance must not keep its last run alive.
        session.host = None;
        let (logs, stderr) = recorder.finish();
        let result = match finished {
            Some(result) => result.map_err(|error| fault(&error, session, &stderr)),
            None => Err(timed_out(session.timeout)),
        };
        Ended { result, logs }
    }

    /// Adds to a failure what the call was denied and any doubt, and masks the secrets in it.
    pub fn explain(&self, failure: &mut Failure) {
        let State { session, trail, .. } = self.store.data();
        let guess = trail.guess(&failure.message, session.access.grants());
        for hint in session.tally.take_hints().into_iter().chain(guess) {
            failure.message.push('\n');
            failure.message.push_str(&hint);
        }
        // Programs match on the code, and a short secret may be part of `timeout`.
        failure.code = session.masker.for_call().mask(&failure.code).into();
        failure.message = session.masker.mask_cut(&failure.message).into();
        failure.details =
            (failure.details.as_deref()).map(|it| session.masker.mask_json(it).into());
        lock(&session.tally.http_answers).mark(failure);
    }

    /// Whether a further call would have a fair share of each limit, and nothing is left running.
    pub fn is_reusable(&mut self) -> bool {
        let State {
            session,
            memory,
            table,
            ..
        } = self.store.data_mut();
        let limits = session.access.limits();
        memory.used as u64 <= limits.max_memory / 2
            && table.iter_mut().count() <= limits.max_handles as usize / 2
            && session.tally.http_unanswered.load(Relaxed) == 0
    }
}

fn new_store(engine: &Engine, session: Session) -> Store<State> {
    let mut store = Store::new(engine, State::new(session));
    store.limiter(|state| &mut state.memory);
    store.epoch_deadline_callback(|mut store| {
        let slices = &mut store.data_mut().session.slices;
        *slices = slices.checked_sub(1).ok_or(Exceeded::Slices)?;
        if store.data().session.began.elapsed() < GRACE {
            return Ok(UpdateDeadline::Continue(1));
        }
        let busy = store.data().session.tally.activity.busy();
        let give_way = async move {
            // Tokio's own yield lets timers and I/O run first, which a plain wake-up does not.
            tokio::task::yield_now().await;
            drop(busy);
        };
        Ok(UpdateDeadline::YieldCustom(1, Box::pin(give_way)))
    });
    store
}

#[derive(Debug, thiserror::Error)]
enum Exceeded {
    #[error("out of memory")]
    Memory,
    #[error("out of time")]
    Slices,
}

fn timed_out(limit: std::time::Duration) -> Failure {
    Failure::new(
        "timeout",
        format!("the call did not finish within {limit:?}"),
    )
}

fn fault(error: &wasmtime::Error, session: &Session, stderr: &str) -> Failure {
    let limits = session.access.limits();
    match error.downcast_ref() {
        Some(Exceeded::Slices) => return timed_out(limits.max_expression_time),
        Some(Exceeded::Memory) => {
            let limit = Size(limits.max_memory);
            let message = format!("the call needs more than {limit} of memory (see --max-memory)");
            return Failure::new("memory_limit", message);
        }
        None => {}
    }
    let cause = error.root_cause().to_string();
    // Wasmtime keeps the type of this error to itself.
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

/// Caps the sum of a store's memories and tables; wasmtime's own limiter caps each alone.
#[derive(Default)]
struct MemoryMeter {
    used: usize,
    limit: usize,
}

impl MemoryMeter {
    /// Traps rather than refusing, so that the fault is `memory_limit` whatever the guest's
    /// allocator would have made of a refusal.
    fn grow(&mut self, bytes: usize, possible: bool) -> wasmtime::Result<bool> {
        let used = self.used.saturating_add(bytes);
        if used > self.limit {
            return Err(Exceeded::Memory.into());
        }
        if possible {
            self.used = used;
        }
        Ok(possible)
    }
}

impl ResourceLimiter for MemoryMeter {
    fn memory_growing(
        &mut self,
        from: usize,
        to: usize,
        max: Option<usize>,
    ) -> wasmtime::Result<bool> {
        self.grow(to.saturating_sub(from), max.is_none_or(|max| to <= max))
    }

    fn table_growing(
        &mut self,
        from: usize,
        to: usize,
        max: Option<usize>,
    ) -> wasmtime::Result<bool> {
        let bytes = to.saturating_sub(from).saturating_mul(size_of::<usize>());
        self.grow(bytes, max.is_none_or(|max| to <= max))
    }
}
