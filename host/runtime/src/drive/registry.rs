//! The drivers in this process, and how to reach them.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use backstitch_core::Name;
use backstitch_store::{News, RunKey};
use tokio::sync::{Notify, oneshot};

use super::POLL;
use super::orders::{Answer, Order, Request};
use crate::engine::Shared;
use crate::{Engine, Error, Run, locked};

#[derive(Default)]
pub struct Drivers {
    /// By tenant and id, which unlike its key are known before a run is stored.
    links: Mutex<HashMap<(Name, Name), Link>>,
    /// How many those are, which each write asks.
    count: AtomicUsize,
    is_polling: AtomicBool,
    /// Told whenever a driver ends, which may have freed a lock.
    pub(super) ended: Notify,
}

/// The way to one driver.
#[derive(Clone)]
pub struct Link(Arc<Desk>);

#[derive(Default)]
struct Desk {
    key: OnceLock<RunKey>,
    /// It stays empty once there is an ending.
    mail: Mutex<VecDeque<Request>>,
    has_mail: Notify,
    ending: OnceLock<Ending>,
    has_ended: Notify,
}

/// How a driver ended. `Ok(None)` if the run is, or will be, in another's hands.
pub type Ending = Result<Option<Run>, Error>;

/// A driver's end of its link. While this lasts, no other driver of the run starts in this process.
pub struct Seat {
    engine: Engine,
    id: (Name, Name),
    desk: Arc<Desk>,
    /// What to tell those who wait. A driver that is dropped or panics leaves nothing here.
    ending: Option<Ending>,
}

impl Drivers {
    pub fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }
}

impl Link {
    /// The answer is lost if the driver ends before it reads the order.
    pub fn send(&self, order: Order) -> oneshot::Receiver<Answer> {
        let (reply, answer) = oneshot::channel();
        self.post(Request::Order(order, reply));
        answer
    }

    fn post(&self, request: Request) {
        let mut mail = locked(&self.0.mail);
        mail.extend(self.0.ending.get().is_none().then_some(request));
        drop(mail);
        self.0.has_mail.notify_one();
    }

    pub async fn ending(&self) -> Ending {
        loop {
            let ended = self.0.has_ended.notified();
            match self.0.ending.get() {
                Some(ending) => return ending.clone(),
                None => ended.await,
            }
        }
    }
}

impl Seat {
    /// From here on the driver hears of the run's signals.
    pub fn set_key(&self, key: RunKey) {
        _ = self.desk.key.set(key);
    }

    pub fn try_request(&self) -> Option<Request> {
        locked(&self.desk.mail).pop_front()
    }

    pub async fn request(&self) -> Request {
        loop {
            match self.try_request() {
                Some(request) => return request,
                None => self.desk.has_mail.notified().await,
            }
        }
    }

    pub fn leave(&mut self, ending: Ending) {
        self.ending = Some(ending);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        let ending = self.ending.take().unwrap_or_else(|| {
            Err(Error::Unavailable(
                "the run's driver stopped unexpectedly; the run can be resumed".into(),
            ))
        });
        if let Err(error) = &ending {
            self.engine.set_back(&self.id.1, error);
        }
        let drivers = &self.engine.shared.drivers;
        locked(&drivers.links).remove(&self.id);
        drivers.count.fetch_sub(1, Ordering::Relaxed);
        _ = self.desk.ending.set(ending);
        let unread = std::mem::take(&mut *locked(&self.desk.mail));
        drop(unread);
        self.desk.has_ended.notify_waiters();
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
        let link = vacancy.insert(Link(Arc::default())).clone();
        drivers.count.fetch_add(1, Ordering::Relaxed);
        if !drivers.is_polling.swap(true, Ordering::SeqCst) {
            tokio::spawn(pass_on_signals(Arc::downgrade(&self.shared)));
        }
        drop(links);
        let seat = Seat {
            engine: self.clone(),
            id,
            desk: link.0.clone(),
            ending: None,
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
                    .any(|signal| Some(&signal.run) == link.0.key.get())
            };
            locked(&shared.drivers.links)
                .values()
                .filter(is_wanted)
                .for_each(|link| link.post(Request::ReadSignals));
        }
    }
}
