//! The thread that cuts running guests into time slices.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// How long a guest runs before it gives way to other tasks.
pub(crate) const SLICE: Duration = Duration::from_millis(2);

/// Advances the engine's epoch while any guest is running, and sleeps otherwise.
pub(crate) struct Ticker {
    pub is_scheduled: bool,
    signals: Arc<Signals>,
    thread: Thread,
}

#[derive(Default)]
struct Signals {
    running: AtomicUsize,
    asleep: AtomicBool,
    stopped: AtomicBool,
}

impl Ticker {
    pub fn start(engine: Engine, is_scheduled: bool) -> io::Result<Self> {
        let signals = Arc::<Signals>::default();
        let shared = signals.clone();
        let builder = thread::Builder::new().name("backstitch-epoch".into());
        let thread = builder
            .spawn(move || tick(&engine, &shared))?
            .thread()
            .clone();
        Ok(Self {
            is_scheduled,
            signals,
            thread,
        })
    }

    /// Awaits guest code. Time passes only during a poll, so a guest that waits costs nothing.
    pub async fn drive<F: Future>(&self, mut guest: Pin<&mut F>) -> F::Output {
        poll_fn(|cx| {
            self.signals.running.fetch_add(1, SeqCst);
            let _running = Running(&self.signals);
            if self.signals.asleep.load(SeqCst) {
                self.thread.unpark();
            }
            guest.as_mut().poll(cx)
        })
        .await
    }
}

fn tick(engine: &Engine, signals: &Signals) {
    while !signals.stopped.load(SeqCst) {
        // Raised before the count is read: a guest that starts now is either counted or sees it.
        signals.asleep.store(true, SeqCst);
        if signals.running.load(SeqCst) == 0 {
            thread::park();
        }
        signals.asleep.store(false, SeqCst);
        thread::sleep(SLICE);
        engine.increment_epoch();
    }
}

impl Drop for Ticker {
    fn drop(&mut self) {
        self.signals.stopped.store(true, SeqCst);
        self.thread.unpark();
    }
}

struct Running<'a>(&'a Signals);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.running.fetch_sub(1, SeqCst);
    }
}
