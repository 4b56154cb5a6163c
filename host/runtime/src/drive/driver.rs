//! The loop that moves one run.
//!
//! Each turn applies all that has happened, writes it with one request to the store, and only then
//! starts what follows from it. So a step's start rides with its predecessor's outcome.

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use backstitch_machine::{
    self as run, Command, Event, Output, Record, Rejection, Report, Rules, Ticket, Time,
};
use backstitch_store::{Append, Created, NewRun, Release};
use futures::future::BoxFuture;
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

use super::orders::{Answer, Order, Request};
use super::registry::{Ending, Seat};
use super::work::{Answered, Done, Work};
use super::{CLOCK_TOLERANCE, Context, POLL, patiently};
use crate::call::Admission;
use crate::hosting::{Account, Parking};
use crate::observe::tell;
use crate::{Error, Run, Status, Update};

/// How long a write may wait for evaluations, so that it can carry the calls that follow from them.
const MAX_DEFERRAL: Duration = Duration::from_millis(5);

/// Timers are set by the wall clock, which may be changed, or run on while the machine sleeps.
const MAX_SLEEP: Duration = Duration::from_secs(10);

/// How long commands are carried out on the driver's own task before others get a turn.
const MAX_STREAK: Duration = Duration::from_millis(2);

/// A report with more entries than this is stored only when the status changes.
const SMALL_REPORT: usize = 64;

pub struct Driver {
    pub context: Arc<Context>,
    pub run: run::Machine,
    /// Whether the run has accepted anything from this driver.
    pub is_moving: bool,
    /// Set until the run is stored.
    pub unborn: Option<NewRun>,
    pub has_signals: bool,
    seat: Seat,
    parking: Parking,

    /// The next write, and what waits for it.
    batch: Append,
    held: Output,
    ready: Vec<(Ticket, Command, Admission)>,
    answers: Vec<(oneshot::Sender<Answer>, Answer)>,
    reported: Option<Report>,

    work: Work,

    /// The time of the last record.
    pub time: Time,
    halt_at: Option<Instant>,
    cut_off_at: Option<Instant>,
    write_by: Option<Instant>,
}

impl Driver {
    /// `run` has had `stored` records applied.
    pub fn new(context: Arc<Context>, run: run::Machine, stored: u64, seat: Seat) -> Box<Self> {
        Box::new(Self {
            halt_at: context
                .driving
                .halting
                .after
                .and_then(|after| Instant::now().checked_add(after)),
            time: run.time(),
            context,
            run,
            is_moving: false,
            unborn: None,
            has_signals: false,
            seat,
            parking: Parking::default(),
            batch: Append {
                from: stored,
                ..Append::default()
            },
            held: Output::default(),
            ready: Vec::new(),
            answers: Vec::new(),
            reported: None,
            work: Work::default(),
            cut_off_at: None,
            write_by: None,
        })
    }

    /// Boxed, since it is large and would be copied at each hand-over.
    pub fn drive(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(self.drive_to_rest())
    }

    async fn drive_to_rest(mut self: Box<Self>) {
        let span = tracing::info_span!(
            "run",
            id = &**self.context.id(),
            workflow = &*self.run.plan().name,
            otel.status_description = tracing::field::Empty,
            error.type = tracing::field::Empty,
        );
        let Context { engine, header, .. } = &*self.context;
        if let Some(account) = engine.account() {
            account.watcher().adopt(
                &span,
                &engine.tenant.name,
                header.traceparent.as_deref(),
                header.tracestate.as_deref(),
            );
        }
        let ending = self.turn_until_rest().instrument(span.clone()).await;
        crate::spans::end_run(&span, &ending);
        drop(span);
        self.ready.clear();
        self.work.stop().await;
        if let Err(error) = &ending {
            let (engine, id) = (&self.context.engine, self.context.id());
            if engine.account().is_none() {
                tracing::error!(run = &**id, "{error}");
            }
            engine
                .abandon(
                    self.context.claim.get().copied(),
                    Some(engine.set_back(id, error)),
                )
                .await;
            self.answers
                .drain(..)
                .for_each(|(reply, _)| _ = reply.send(Answer::Failed(error.clone())));
        }
        self.seat.leave(ending);
    }

    async fn turn_until_rest(&mut self) -> Ending {
        let mut streak_began = None;
        loop {
            self.take_in().await?;
            if self.context.driving.rehearsal.is_some() && Box::pin(self.rehearse()).await? {
                continue;
            }
            let release = self.release();
            if release.is_some() || !self.can_defer_write() {
                self.work.start(&self.context.engine);
                if !self.write(release).await? {
                    return Ok(None);
                }
                if release.is_some() {
                    let report = self.reported.take().unwrap_or_else(|| self.run.report());
                    return Ok((!report.status.is_active()).then(|| {
                        Run::new(
                            &self.context.engine,
                            self.context.id(),
                            &self.run.plan().name,
                            &report,
                        )
                    }));
                }
                if self.has_signals || self.take_lock().await? {
                    continue;
                }
            }
            if let Some(answered) = self.work.try_alone() {
                self.take_reply(answered)?;
                // A chain of these might otherwise never give its thread up.
                if streak_began
                    .get_or_insert_with(std::time::Instant::now)
                    .elapsed()
                    > MAX_STREAK
                {
                    streak_began = None;
                    tokio::task::yield_now().await;
                }
            } else {
                self.work.start(&self.context.engine);
                self.wait().await?;
            }
        }
    }

    /// Whether the clock is well behind the last record. A rehearsal runs ahead of it on purpose.
    fn is_set_back(&self, clock: Time) -> bool {
        clock + CLOCK_TOLERANCE < self.time && self.context.driving.rehearsal.is_none()
    }

    pub fn now(&self) -> Time {
        let clock = self.context.engine.now();
        match self.is_set_back(clock) {
            true => clock,
            false => clock.max(self.time),
        }
    }

    /// Whether the run needs a tick: to fire a timer, or to set its timers by a clock that went back.
    pub fn is_due(&self) -> bool {
        self.run.wake_at().is_some_and(|time| {
            let clock = self.context.engine.now();
            time <= clock.max(self.time) || self.is_set_back(clock)
        })
    }

    pub fn apply(&mut self, event: Event) -> Result<(), Rejection> {
        if !self.is_moving {
            self.run.check(&event)?;
            self.is_moving = true;
            if self.run.rules() < Rules::LATEST {
                self.record(Event::Rules(Rules::LATEST))?;
            }
            if self.run.has_requests() || self.run.is_suspended() {
                self.record(Event::Crashed)?;
            }
        }
        self.record(event)?;
        let mut queued = VecDeque::new();
        loop {
            self.sort_commands(&mut queued);
            match queued.pop_front() {
                // One that was cut off in the same record is refused, and needs no more.
                Some(ticket) => _ = self.record(Event::Queued(ticket)),
                None => return Ok(()),
            }
        }
    }

    fn record(&mut self, event: Event) -> Result<(), Rejection> {
        let record = Record(self.now(), event);
        self.run.apply_onto(record.clone(), &mut self.held)?;
        self.time = record.0;
        self.batch.records.push(record);
        self.batch.changes.append(&mut self.held.changes);
        Ok(())
    }

    /// Starts evaluations, has the rest wait for the next write, and adds to `queued` the calls that
    /// must wait their turn first.
    fn sort_commands(&mut self, queued: &mut VecDeque<Ticket>) {
        let context = &self.context;
        for (ticket, command) in self.held.commands.drain(..) {
            match command {
                Command::Evaluate(..) => {
                    let (admission, redactor) = (Admission::default(), self.run.redactor());
                    self.work.add(context, ticket, command, admission, redactor);
                }
                Command::Call(call) => match Admission::try_take(context, &call) {
                    Some(admission) => self.ready.push((ticket, Command::Call(call), admission)),
                    None => {
                        self.work.queue(context, ticket, call);
                        queued.push_back(ticket);
                    }
                },
                _ => self.ready.push((ticket, command, Admission::default())),
            }
        }
        if !self.held.abandoned.is_empty() {
            let abandoned: HashSet<_> = self.held.abandoned.drain(..).collect();
            self.ready.retain(|(held, ..)| !abandoned.contains(held));
            self.work.abandon(&abandoned);
        }
    }

    /// Applies all that has happened since the last turn.
    async fn take_in(&mut self) -> Result<(), Error> {
        if self
            .context
            .engine
            .account()
            .is_some_and(Account::is_closed)
        {
            return Err(Error::NotFound("the run's tenant has been removed".into()));
        }
        if self.is_moving && self.is_due() {
            self.apply(Event::Tick)?;
            // Steps that call no plugin are due at once, and may go on for ever.
            tokio::task::yield_now().await;
        }
        while let Some(answered) = self.work.try_next() {
            self.take_reply(answered)?;
        }
        // Until their answers are stored, signals would be read again.
        if self.batch.answers.is_empty() && std::mem::take(&mut self.has_signals) {
            Box::pin(self.take_signals()).await?;
        }
        while let Some(request) = self.seat.try_request() {
            self.take_request(request).await;
        }

        let is_draining = self
            .context
            .engine
            .account()
            .is_some_and(Account::is_draining);
        if is_draining && self.is_moving && !self.run.is_suspended() {
            _ = self.apply(Event::Suspend);
        }

        let has_come = |time: &mut Instant| *time <= Instant::now();
        if self.is_moving && self.halt_at.take_if(has_come).is_some() {
            _ = self.apply(Event::Halt);
        }
        if self.cut_off_at.take_if(has_come).is_some() {
            _ = self.apply(Event::CutOff);
        }
        // With no grace at all, a call that cannot be cut off would have this loop spin.
        let grace = || Instant::now().checked_add(self.context.driving.halting.timeout.max(POLL));
        self.cut_off_at = self
            .run
            .is_winding_down()
            .then(|| self.cut_off_at.or_else(grace))
            .flatten();
        Ok(())
    }

    async fn take_signals(&mut self) -> Result<(), Error> {
        let (context, run) = (self.context.clone(), self.context.claim().run);
        let signals = patiently(|| context.engine.store().signals()).await?;
        for signal in signals.into_iter().filter(|signal| signal.run == run) {
            let answer = self.obey(Order::from_signal(signal.event)).await;
            self.batch.answers.push((signal.key, answer.for_signal()));
        }
        Ok(())
    }

    fn take_reply(&mut self, answered: Answered) -> Result<(), Error> {
        let event = match answered? {
            (ticket, Done::Reply(reply)) => Event::Reply(ticket, reply),
            (ticket, Done::Admitted(call, admission)) => {
                self.ready.push((ticket, Command::Call(call), admission));
                Event::Admitted(ticket)
            }
        };
        Ok(self.apply(event)?)
    }

    async fn take_request(&mut self, request: Request) {
        match request {
            Request::ReadSignals => self.has_signals = true,
            Request::Order(order, reply) => {
                let answer = self.obey(order).await;
                self.answers.push((reply, answer));
            }
        }
    }

    /// How to leave the run, if this driver has no more to do.
    fn release(&mut self) -> Option<Release> {
        let (engine, is_active) = (&self.context.engine, self.run.status().is_active());
        if self.is_moving && (is_active || self.run.has_requests()) {
            let key = self.context.claim.get().map(|claim| claim.run);
            return self
                .parking
                .release(engine, &self.run, key, self.batch.from, || {
                    self.context.wrappers.has_once()
                });
        }
        let due = if is_active {
            Some(0)
        } else {
            self.run.wake_at()
        };
        Some(Release {
            due: due.map(|due| engine.not_before(self.context.id(), due)),
        })
    }

    fn can_defer_write(&mut self) -> bool {
        self.work.is_evaluating() && self.ready.is_empty() && !self.has_signals && {
            let now = Instant::now();
            now < *self.write_by.get_or_insert(now + MAX_DEFERRAL)
        }
    }

    /// Stores the batch, and lets go of what waited for it. Gives false if a new run's id is taken.
    pub(super) async fn write(&mut self, release: Option<Release>) -> Result<bool, Error> {
        self.write_by = None;
        let status = self.run.status();
        let is_new_status = self.is_moving
            && self
                .reported
                .as_ref()
                .is_none_or(|report| report.status != status);
        let is_small = |report: &Report| {
            let steps = report.outstanding.len() + report.left.steps.len() + report.settled.len();
            steps + report.errors.len() + report.waiting.len() < SMALL_REPORT
        };
        if is_new_status
            || (self.is_moving && release.is_some())
            || self.reported.as_ref().is_some_and(is_small)
        {
            self.batch.report =
                Some(self.run.report()).filter(|report| self.reported.as_ref() != Some(report));
        }
        (self.batch.time, self.batch.release) = (self.now(), release);
        self.batch.is_alone =
            self.work.is_idle() && self.context.engine.shared.drivers.count() == 1;
        let has_news =
            !self.batch.records.is_empty() || !self.batch.answers.is_empty() || release.is_some();
        if has_news && !self.store_batch().await? {
            self.answers
                .drain(..)
                .for_each(|(reply, _)| _ = reply.send(Answer::Taken));
            return Ok(false);
        }
        // Observers hear of a run before its events, and of a rollback or an end after their causes.
        let status_comes_first =
            status.is_active() && (self.reported.is_none() || status != Status::RollingBack);
        self.reported = self.batch.move_on().or(self.reported.take());

        let (engine, id) = (&self.context.engine, self.context.id());
        let tell_status = || {
            engine.observe(Update::Status {
                run: id,
                workflow: &self.run.plan().name,
                status,
            })
        };
        (is_new_status && status_comes_first).then(tell_status);
        self.held
            .notices
            .drain(..)
            .for_each(|notice| tell(id, notice, |update| engine.observe(update)));
        (is_new_status && !status_comes_first).then(tell_status);
        for (ticket, command, admission) in self.ready.drain(..) {
            let redactor = self.run.redactor();
            self.work
                .add(&self.context, ticket, command, admission, redactor);
        }
        self.answers
            .drain(..)
            .for_each(|(reply, answer)| _ = reply.send(answer));
        Ok(true)
    }

    async fn store_batch(&mut self) -> Result<bool, Error> {
        let (store, batch) = (self.context.engine.store(), &self.batch);
        let Some(new) = self.unborn.take() else {
            let claim = self.context.claim();
            return patiently(|| store.append(claim, batch))
                .await
                .map(|()| true);
        };
        let Created::New(claim) = patiently(|| store.create(&new, batch)).await? else {
            return Ok(false);
        };
        _ = self.context.claim.set(claim);
        self.seat.set_key(claim.run);
        Ok(true)
    }

    /// Says whether the run was waiting for its lock and now has it.
    async fn take_lock(&mut self) -> Result<bool, Error> {
        let Some(key) = self.run.wanted_lock() else {
            return Ok(false);
        };
        let (store, claim) = (self.context.engine.store(), self.context.claim());
        Ok(patiently(|| store.take_lock(claim, &key)).await? && self.apply(Event::Locked).is_ok())
    }

    /// Waits for anything to happen.
    async fn wait(&mut self) -> Result<(), Error> {
        let wants_lock = self.run.wanted_lock().is_some();
        let timer = self
            .run
            .wake_at()
            .map(|time| Duration::from_micros(time.saturating_sub(self.now())).min(MAX_SLEEP));
        if timer == Some(Duration::ZERO) {
            return Ok(());
        }
        let soonest = timer
            .into_iter()
            .chain(wants_lock.then_some(POLL))
            .min()
            .map(|wait| Instant::now() + wait);
        let alarm = [soonest, self.halt_at, self.cut_off_at, self.write_by]
            .into_iter()
            .flatten()
            .min();
        let context = self.context.clone();
        tokio::select! {
            biased;
            error = context.lost(), if self.unborn.is_none() => return Err(error),
            Some(answered) = self.work.next() => self.take_reply(answered)?,
            request = self.seat.request() => self.take_request(request).await,
            () = async { tokio::time::sleep_until(alarm.unwrap_or_else(Instant::now)).await }, if alarm.is_some() => {}
            () = async { context.engine.shared.drivers.ended.notified().await }, if wants_lock => {}
        }
        Ok(())
    }
}
