//! The drivers in this process, and how to reach them.

use std::collections::HashMap;
use std::collections::hash_map::Entry;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use backstitch_core::Name;
use backstitch_store::{News, RunKey};
use tokio::sync::{Notify, mpsc, oneshot, watch};

use super::POLL;
use super::orders::{Answer, Order, Request};
use crate::engine::Shared;
use crate::{Engine, Error, Run, locked};

#[derive(Default)]
pub struct Drivers {
    /// By tenant and id, which unlike its key are known before a run is stored.
    links: Mutex<HashMap<(Name, Name), Link>>,
    is_polling: AtomicBool,
    /// Told whenever a driver ends, which may have freed a lock.
    pub(super) ended: Notify,
}

/// The way to one driver.
#[derive(Clone)]
pub struct Link {
    mailbox: mpsc::UnboundedSender<Request>,
    ending: watch::Receiver<Option<Ending>>,
    key: Arc<OnceLock<RunKey>>,
}

/// How a driver ended. `Ok(None)` if the run is, or will be, in another's hands.
pub type Ending = Result<Option<Run>, Error>;

/// A driver's end of its link. While this lasts, no other driver of the run starts in this process.
pub struct Seat {
    engine: Engine,
    id: (Name, Name),
    pub mailbox: mpsc::UnboundedReceiver<Request>,
    pub key: Arc<OnceLock<RunKey>>,
    /// What to tell those who wait. A driver that is dropped or panics leaves this as it is.
    ending: Ending,
    watchers: watch::Sender<Option<Ending>>,
}

impl Drivers {
    pub fn count(&self) -> usize {
        locked(&self.links).len()
    }
}

impl Link {
    /// The answer is lost if the driver ends before it reads the order.
    pub fn send(&self, order: Order) -> oneshot::Receiver<Answer> {
        let (reply, answer) = oneshot::channel();
        _ = self.mailbox.send(Request::Order(order, reply));
        answer
    }

    pub async fn ending(&mut self) -> Ending {
        let ending = self.ending.wait_for(Option::is_some).await;
        ending
            .ok()
            .and_then(|ending| ending.clone())
            .unwrap_or(Ok(None))
    }
}

impl Seat {
    pub fn leave(&mut self, ending: Ending) {
        self.ending = ending;
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        if let Err(error) = &self.ending {
            self.engine.set_back(&self.id.1, error);
        }
        let drivers = &self.engine.shared.drivers;
        locked(&drivers.links).remove(&self.id);
        self.watchers
            .send_replace(Some(std::mem::replace(&mut self.ending, Ok(None))));
        drivers.ended.notify_waiters();
    }
}

impl Engine {
    pub(super) fn link(&self, id: &Name) -> Option<Link> {
        locked(&self.shared.drivers.links)
            .get(&(self.tenant.name.clone(), id.clone()))
            .cloned()
    }

    /// The link to the run's driver, and its seat if the caller is to be that driver.
    pub(super) fn link_or_seat(&self, id: &Name) -> (Link, Option<Seat>) {
        let (drivers, id) = (&self.shared.drivers, (self.tenant.name.clone(), id.clone()));
        let mut links = locked(&drivers.links);
        let vacancy = match links.entry(id.clone()) {
            Entry::Occupied(link) => return (link.get().clone(), None),
            Entry::Vacant(vacancy) => vacancy,
        };
        let ((sender, mailbox), (watchers, ending)) =
            (mpsc::unbounded_channel(), watch::channel(None));
        let link = vacancy
            .insert(Link {
                mailbox: sender,
                ending,
                key: Arc::default(),
            })
            .clone();
        if !drivers.is_polling.swap(true, Ordering::SeqCst) {
            tokio::spawn(pass_on_signals(Arc::downgrade(&self.shared)));
        }
        let ending = Err(Error::Unavailable(
            "the run's driver stopped unexpectedly; the run can be resumed".into(),
        ));
        let seat = Seat {
            engine: self.clone(),
            id,
            mailbox,
            key: link.key.clone(),
            ending,
            watchers,
        };
        (link, Some(seat))
    }

    /// Halts every run that this engine is driving, as before a shutdown. A rollback goes on.
    pub fn halt_all(&self) {
        self.tell_all(&Order::Halt);
    }

    pub(crate) fn tell_all(&self, order: &Order) {
        locked(&self.shared.drivers.links)
            .values()
            .for_each(|link| _ = link.send(order.clone()));
    }

    /// Waits until this engine drives no run. That includes those that other runs spawned.
    pub async fn idle(&self) {
        loop {
            let ended = self.shared.drivers.ended.notified();
            if locked(&self.shared.drivers.links).is_empty() {
                return;
            }
            ended.await;
        }
    }
}

/// Tells drivers when another process has a request for them. One query serves them all.
async fn pass_on_signals(shared: Weak<Shared>) {
    loop {
        let Some(store) = shared.upgrade().map(|shared| shared.store.clone()) else {
            return;
        };
        store.news(News::Signals, POLL).await;
        let Some(shared) = shared.upgrade() else {
            return;
        };
        {
            let links = locked(&shared.drivers.links);
            if links.is_empty() {
                return shared.drivers.is_polling.store(false, Ordering::SeqCst);
            }
        }
        let signals = shared.store.signals().await.unwrap_or_default();
        if !signals.is_empty() {
            let is_wanted = |link: &&Link| {
                signals
                    .iter()
                    .any(|signal| Some(&signal.run) == link.key.get())
            };
            locked(&shared.drivers.links)
                .values()
                .filter(is_wanted)
                .for_each(|link| _ = link.mailbox.send(Request::ReadSignals));
        }
    }
}
