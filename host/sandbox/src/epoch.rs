//! The thread that cuts running guests into time slices.

use std::future::poll_fn;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, Thread};
use std::time::Duration;

use wasmtime::Engine;

/// How long a guest runs before it yields to other tasks.
pub(crate) const SLICE: Duration = Duration::from_millis(2);

/// A call does not yield until it is this old. Most finish sooner, and a task switch would cost more
/// than the call.
pub(crate) const GRACE: Duration = Duration::from_micros(250);

/// The low 32 bits of [`TickerState::polls`] count the polls in progress, and the high 32 bits all
/// that have begun.
const ONE_BEGUN: u64 = 1 << 32;

/// Advances the engine's epoch while guests are running, and sleeps otherwise.
pub(crate) struct Ticker {
    signals: Arc<TickerState>,
    thread: Thread,
}

#[derive(Default)]
struct TickerState {
    polls: AtomicU64,
    asleep: AtomicBool,
    stopped: AtomicBool,
}

impl Ticker {
    pub fn start(engine: Engine) -> io::Result<Self> {
        let signals = Arc::<TickerState>::default();
        let shared = signals.clone();
        let builder = thread::Builder::new().name("backstitch-epoch".into());
        let thread = builder
            .spawn(move || tick(&engine, &shared))?
            .thread()
            .clone();
        Ok(Self { signals, thread })
    }

    /// Awaits guest code. The epoch advances only while a guest is being polled, so a waiting guest
    /// costs nothing.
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

fn tick(engine: &Engine, signals: &TickerState) {
    let mut seen = 0;
    while !signals.stopped.load(SeqCst) {
        // Set before the count is read, so a guest that starts now is either counted or sees the
        // flag and wakes this thread.
        signals.asleep.store(true, SeqCst);
        let polls = signals.polls.load(SeqCst);
        // Park only after a whole slice with no poll. Otherwise each short call would pay to wake
        // this thread.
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

struct Running<'a>(&'a TickerState);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.polls.fetch_sub(1, SeqCst);
    }
}
