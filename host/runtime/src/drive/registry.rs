//! The drivers in this process, and the mailboxes through which they are reached.

use std::collections::hash_map::Entry;
use std::collections::{HashMap, VecDeque};
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, Mutex, OnceLock, Weak};

use backstitch_core::Name;
use backstitch_machine::Event;
use backstitch_store::{News, RunKey, Store};
use tokio::sync::{Notify, oneshot};

use crate::environment::Environment;
use crate::ports::{LockPoller, Residency};
use crate::store::POLL;
use crate::{Error, Run, locked};

/// What a driver finds in its mailbox.
pub enum Message {
    Request(Event, oneshot::Sender<RequestAnswer>),
    /// Another process has left requests for the run in the store.
    ReadSignals,
}

/// The answer to a request. It is sent once what the request did is durable.
pub enum RequestAnswer {
    Done,
    /// The run was resumed, but a timer that was due came before the payload.
    Late(String),
    Failed(Error),
    /// Another process drives the run.
    DrivenElsewhere,
    /// The driver was for a new run, and a stored run has that id.
    IdTaken,
}

/// How a driver ended: with the run at rest, or with `None` if another driver is to move it.
pub type DriverExit = Result<Option<Run>, Error>;

/// A tenant and a run's id. Unlike the run's key, they are known before the run is stored.
type RunAddress = (Name, Name);

pub struct Drivers {
    store: Arc<dyn Store>,
    handles: Mutex<HashMap<RunAddress, DriverHandle>>,
    /// The size of `handles`, which each write reads without taking the lock.
    count: AtomicUsize,
    is_polling_signals: AtomicBool,
    /// Notified whenever a driver ends.
    ended: Arc<Notify>,
}

/// The callers' end of a driver's mailbox.
#[derive(Clone)]
pub struct DriverHandle(Arc<Channel>);

/// The driver's end. While it exists, no other driver of the run starts in this process.
pub struct Mailbox {
    drivers: Arc<Drivers>,
    residency: Arc<dyn Residency>,
    address: RunAddress,
    channel: Arc<Channel>,
    /// Published on drop. It is still `None` if the driver panicked or was dropped.
    exit: Option<DriverExit>,
}

#[derive(Default)]
struct Channel {
    key: OnceLock<RunKey>,
    /// Stays empty once `exit` is set.
    messages: Mutex<VecDeque<Message>>,
    has_message: Notify,
    exit: OnceLock<DriverExit>,
    has_exited: Notify,
}

impl Drivers {
    pub fn new(store: Arc<dyn Store>) -> Self {
        Self {
            store,
            handles: Mutex::default(),
            count: AtomicUsize::new(0),
            is_polling_signals: AtomicBool::new(false),
            ended: Arc::default(),
        }
    }

    pub fn count(&self) -> usize {
        self.count.load(Ordering::Relaxed)
    }

    pub fn find(&self, tenant: &Name, id: &Name) -> Option<DriverHandle> {
        locked(&self.handles)
            .get(&(tenant.clone(), id.clone()))
            .cloned()
    }

    /// The handle of the run's driver. If there was none, the caller also gets the new mailbox, and
    /// must start the driver.
    pub fn find_or_register(
        self: &Arc<Self>,
        env: &Environment,
        id: &Name,
    ) -> (DriverHandle, Option<Mailbox>) {
        let address = (env.tenant.clone(), id.clone());
        let mut handles = locked(&self.handles);
        let handle = match handles.entry(address.clone()) {
            Entry::Occupied(entry) => return (entry.get().clone(), None),
            Entry::Vacant(entry) => entry.insert(DriverHandle(Arc::default())).clone(),
        };
        self.count.fetch_add(1, Ordering::Relaxed);
        if !self.is_polling_signals.swap(true, Ordering::SeqCst) {
            tokio::spawn(poll_signals(Arc::downgrade(self)));
        }
        drop(handles);
        let mailbox = Mailbox {
            drivers: self.clone(),
            residency: env.ports.residency.clone(),
            address,
            channel: handle.0.clone(),
            exit: None,
        };
        (handle, Some(mailbox))
    }

    /// Sends the request to every driver, and waits for no answer.
    pub fn send_to_all(&self, request: &Event) {
        for handle in locked(&self.handles).values() {
            drop(handle.send(request.clone()));
        }
    }

    /// Waits until there is no driver.
    pub async fn idle(&self) {
        loop {
            let ended = self.ended.notified();
            if locked(&self.handles).is_empty() {
                return;
            }
            ended.await;
        }
    }

    pub fn lock_poller(&self) -> LockPoller {
        LockPoller {
            driver_ended: self.ended.clone(),
        }
    }
}

impl DriverHandle {
    /// The receiver gets an error if the driver ends before it reads the request.
    pub fn send(&self, request: Event) -> oneshot::Receiver<RequestAnswer> {
        let (reply, answer) = oneshot::channel();
        self.post(Message::Request(request, reply));
        answer
    }

    fn post(&self, message: Message) {
        let mut messages = locked(&self.0.messages);
        if self.0.exit.get().is_none() {
            messages.push_back(message);
        }
        drop(messages);
        self.0.has_message.notify_one();
    }

    /// Waits for the driver to end.
    pub async fn exit(&self) -> DriverExit {
        loop {
            let exited = self.0.has_exited.notified();
            match self.0.exit.get() {
                Some(exit) => return exit.clone(),
                None => exited.await,
            }
        }
    }
}

impl Mailbox {
    pub fn drivers(&self) -> &Drivers {
        &self.drivers
    }

    /// From here on the driver is told of the run's signals.
    pub fn set_key(&self, key: RunKey) {
        _ = self.channel.key.set(key);
    }

    pub fn try_receive(&self) -> Option<Message> {
        locked(&self.channel.messages).pop_front()
    }

    pub async fn receive(&self) -> Message {
        loop {
            match self.try_receive() {
                Some(message) => return message,
                None => self.channel.has_message.notified().await,
            }
        }
    }

    /// Answers the requests that are waiting, for a driver that could not start.
    pub fn answer_all(&self, answer: impl Fn() -> RequestAnswer) {
        while let Some(Message::Request(_, reply)) = self.try_receive() {
            _ = reply.send(answer());
        }
    }

    pub fn set_exit(&mut self, exit: DriverExit) {
        self.exit = Some(exit);
    }
}

impl Drop for Mailbox {
    fn drop(&mut self) {
        let exit = self.exit.take().unwrap_or_else(|| {
            Err(Error::Unavailable(
                "the run's driver stopped unexpectedly; the run can be resumed".into(),
            ))
        });
        if let Err(error) = &exit {
            self.residency.retry_later(&self.address.1, error);
        }
        locked(&self.drivers.handles).remove(&self.address);
        self.drivers.count.fetch_sub(1, Ordering::Relaxed);
        _ = self.channel.exit.set(exit);
        // Dropping a request wakes its sender, which must not happen under the lock.
        let unread = std::mem::take(&mut *locked(&self.channel.messages));
        drop(unread);
        self.channel.has_exited.notify_waiters();
        self.drivers.ended.notify_waiters();
    }
}

/// Tells drivers when another process has left a request for them. One query serves them all.
/// It ends when there is no driver.
async fn poll_signals(drivers: Weak<Drivers>) {
    loop {
        let Some(store) = drivers.upgrade().map(|drivers| drivers.store.clone()) else {
            return;
        };
        store.news(News::Signals, POLL).await;
        let Some(drivers) = drivers.upgrade() else {
            return;
        };
        {
            let handles = locked(&drivers.handles);
            if handles.is_empty() {
                drivers.is_polling_signals.store(false, Ordering::SeqCst);
                return;
            }
        }
        let signals = store.signals().await.unwrap_or_default();
        if signals.is_empty() {
            continue;
        }
        for handle in locked(&drivers.handles).values() {
            let key = handle.0.key.get();
            if signals.iter().any(|signal| Some(&signal.run) == key) {
                handle.post(Message::ReadSignals);
            }
        }
    }
}
