//! The thread that cuts running guests into time slices.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// How long a guest runs before it gives way to other tasks.
pub(crate) const SLICE: Duration = Duration::from_millis(2);

/// A call that is younger does not give way. Most end first, and a switch would cost more than they do.
pub(crate) const GRACE: Duration = Duration::from_micros(250);

/// The lower half of [`Signals::polls`] counts those under way, and the upper half all there have been.
const ONE_BEGUN: u64 = 1 << 32;

/// Advances the engine's epoch while guests are running, and sleeps otherwise.
pub(crate) struct Ticker {
    signals: Arc<Signals>,
    thread: Thread,
}

#[derive(Default)]
struct Signals {
    polls: AtomicU64,
    asleep: AtomicBool,
    stopped: AtomicBool,
}

impl Ticker {
    pub fn start(engine: Engine) -> io::Result<Self> {
        let signals = Arc::<Signals>::default();
        let shared = signals.clone();
        let builder = thread::Builder::new().name("backstitch-epoch".into());
        let thread = builder
            .spawn(move || tick(&engine, &shared))?
            .thread()
            .clone();
        Ok(Self { signals, thread })
    }

    /// Awaits guest code. Time passes only during a poll, so a guest that waits costs nothing.
    pub async fn drive<F: Future>(&self, mut guest: Pin<&mut F>) -> F::Output {
        poll_fn(|cx| {
            self.signals.polls.fetch_add(ONE_BEGUN + 1, SeqCst);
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
    let mut seen = 0;
    while !signals.stopped.load(SeqCst) {
        // Raised before the count is read: a guest that starts now is either counted or sees it.
        signals.asleep.store(true, SeqCst);
        let polls = signals.polls.load(SeqCst);
        // Between brief calls it stays awake, or each would have to wake it.
        if std::mem::replace(&mut seen, polls) == polls && polls.is_multiple_of(ONE_BEGUN) {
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
        self.0.polls.fetch_sub(1, SeqCst);
    }
}
