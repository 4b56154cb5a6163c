//! The loop that moves one run.
//!
//! Each turn applies all that has happened, writes it with one request to the store, and only then
//! starts what follows from it. So a step's start is written together with its predecessor's outcome.

mod release;
mod requests;
mod snapshots;
mod write;

use std::collections::{HashSet, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use backstitch_machine::{
    Command, Event, Machine, Output, Record, Rejection, Report, Rules, Ticket, Time,
};
use backstitch_store::{Append, NewRun};
use futures::future::{BoxFuture, OptionFuture};
use tokio::sync::oneshot;
use tokio::time::Instant;
use tracing::Instrument;

use super::options::DriveOptions;
use super::registry::{DriverExit, Mailbox, RequestAnswer};
use super::tasks::{Completion, InFlight, TaskOutput};
use crate::call::{Admission, RunContext};
use crate::journal::{Head, release_claim};
use crate::ports::{CLOCK_TOLERANCE, HostState, LockWaiter, Residency};
use crate::store::POLL;
use crate::{Error, Run, spans};

/// Timers follow the wall clock, which may be changed, or advance while the machine is suspended.
const MAX_SLEEP: Duration = Duration::from_secs(10);

/// How long commands may be executed inline, on the driver's own task, before it yields.
const MAX_INLINE_TIME: Duration = Duration::from_millis(2);

pub struct Driver {
    context: Arc<RunContext>,
    options: DriveOptions,
    head: Head,
    /// Whether the machine has accepted any event from this driver.
    is_moving: bool,
    /// The row to create, until the first write has stored the run.
    pending_create: Option<NewRun>,
    /// Whether the store may hold requests from other processes.
    has_signals: bool,
    mailbox: Mailbox,
    /// Set while the run waits for its lock.
    lock_waiter: Option<Box<dyn LockWaiter>>,

    /// The next write.
    batch: Append,
    /// What the machine has produced. Its notices wait for the next write.
    output: Output,
    /// Commands that start after the next write.
    ready: Vec<(Ticket, Command, Admission)>,
    /// Answers that are sent after the next write.
    answers: Vec<(oneshot::Sender<RequestAnswer>, RequestAnswer)>,
    /// The last report that this driver wrote.
    stored_report: Option<Report>,

    tasks: InFlight,

    last_record_time: Time,
    halt_at: Option<Instant>,
    /// When the calls of a run that is halting or being cancelled are cut off.
    cut_off_at: Option<Instant>,
    /// The deadline of a write that is deferred.
    write_by: Option<Instant>,
}

impl Driver {
    /// The driver of a run that its first write will create.
    pub fn for_new_run(
        context: Arc<RunContext>,
        options: DriveOptions,
        machine: Machine,
        new: NewRun,
        mailbox: Mailbox,
    ) -> Box<Self> {
        let mut driver = Self::new(context, options, Head::new(machine), mailbox);
        driver.pending_create = Some(new);
        driver
    }

    /// The driver of a stored run.
    pub fn recovered(
        context: Arc<RunContext>,
        options: DriveOptions,
        head: Head,
        mailbox: Mailbox,
    ) -> Box<Self> {
        let mut driver = Self::new(context, options, head, mailbox);
        driver.batch.from = driver.head.records();
        driver.has_signals = true;
        driver
    }

    fn new(
        context: Arc<RunContext>,
        options: DriveOptions,
        head: Head,
        mailbox: Mailbox,
    ) -> Box<Self> {
        let halt_after = options.halting.after;
        Box::new(Self {
            halt_at: halt_after.and_then(|after| Instant::now().checked_add(after)),
            last_record_time: head.machine().time(),
            context,
            options,
            head,
            is_moving: false,
            pending_create: None,
            has_signals: false,
            mailbox,
            lock_waiter: None,
            batch: Append::default(),
            output: Output::default(),
            ready: Vec::new(),
            answers: Vec::new(),
            stored_report: None,
            tasks: InFlight::default(),
            cut_off_at: None,
            write_by: None,
        })
    }

    /// The future is boxed because it is large, and would be copied each time that it is moved.
    pub fn drive(self: Box<Self>) -> BoxFuture<'static, ()> {
        Box::pin(self.drive_and_clean_up())
    }

    async fn drive_and_clean_up(mut self: Box<Self>) {
        let span = tracing::info_span!(
            "run",
            id = &**self.context.id(),
            workflow = &*self.head.machine().plan().name,
            otel.status_description = tracing::field::Empty,
            error.type = tracing::field::Empty,
        );
        let RunContext { env, header, .. } = &*self.context;
        env.ports.monitor.link_span(
            &span,
            header.traceparent.as_deref(),
            header.tracestate.as_deref(),
        );
        let exit = self.turn_until_released().instrument(span.clone()).await;
        spans::end_run(&span, &exit);
        drop(span);
        self.ready.clear();
        self.tasks.stop().await;
        if let Err(error) = &exit {
            let (env, id) = (&self.context.env, self.context.id());
            let residency = &env.ports.residency;
            residency.driver_failed(id, error);
            residency.retry_later(id, error);
            if let Some(claim) = self.context.try_claim() {
                release_claim(&*env.store, claim, Some(residency.not_before(id, 0))).await;
            }
            for (reply, _) in self.answers.drain(..) {
                _ = reply.send(RequestAnswer::Failed(error.clone()));
            }
        }
        self.mailbox.set_exit(exit);
    }

    async fn turn_until_released(&mut self) -> DriverExit {
        let mut inline_since = None;
        loop {
            self.apply_pending().await?;
            if let Some(event) = self.ask_wait_handler() {
                Box::pin(self.end_wait(event)).await?;
                continue;
            }
            let release = self.release();
            if release.is_some() || !self.can_defer_write() {
                self.tasks.spawn_all(&*self.context.env.ports.scheduler);
                if !self.write(release).await? {
                    return Ok(None);
                }
                if release.is_some() {
                    let run = self.run_at_rest();
                    self.save_at_rest().await?;
                    return Ok(run);
                }
                self.take_snapshot_if_due().await?;
                if self.has_signals || self.try_lock().await? {
                    continue;
                }
            }
            if let Some(output) = self.tasks.try_inline() {
                self.apply_output(output).await?;
                // A chain of inline commands would otherwise never give up the thread.
                let since = inline_since.get_or_insert_with(std::time::Instant::now);
                if since.elapsed() > MAX_INLINE_TIME {
                    inline_since = None;
                    tokio::task::yield_now().await;
                }
            } else {
                self.tasks.spawn_all(&*self.context.env.ports.scheduler);
                self.wait().await?;
            }
        }
    }

    /// The run as it was released, unless it was parked.
    fn run_at_rest(&mut self) -> Option<Run> {
        let report = self.stored_report.take();
        let report = report.unwrap_or_else(|| self.head.machine().report());
        if report.status.is_active() {
            return None;
        }
        let (numbers, id) = (self.context.env.settings.numbers, self.context.id());
        Some(Run::new(
            numbers,
            id,
            &self.head.machine().plan().name,
            &report,
        ))
    }

    fn residency(&self) -> &dyn Residency {
        &*self.context.env.ports.residency
    }

    /// Whether the clock is well behind the last record.
    fn is_set_back(&self, clock: Time) -> bool {
        clock + CLOCK_TOLERANCE < self.last_record_time
    }

    /// The time for the next record. It goes back only if the clock has jumped back.
    fn now(&self) -> Time {
        let clock = self.options.clock().now();
        match self.is_set_back(clock) {
            true => clock,
            false => clock.max(self.last_record_time),
        }
    }

    /// Whether a timer is due, or the timers must be reset because the clock has jumped back.
    fn needs_tick(&self) -> bool {
        self.head.machine().wake_at().is_some_and(|time| {
            let clock = self.options.clock().now();
            time <= clock.max(self.last_record_time) || self.is_set_back(clock)
        })
    }

    /// Records an event, and dispatches the commands that follow from it.
    fn apply(&mut self, event: Event) -> Result<(), Rejection> {
        if !self.is_moving {
            // A refused request must leave the journal as it is, so check before recording the takeover.
            self.head.machine().check(&event)?;
            self.is_moving = true;
            if self.head.machine().rules() < Rules::LATEST {
                self.record(Event::Rules(Rules::LATEST))?;
            }
            if self.head.machine().has_requests() || self.head.machine().is_suspended() {
                self.record(Event::Crashed)?;
            }
        }
        self.record(event)?;
        let mut queued = VecDeque::new();
        loop {
            self.dispatch_commands(&mut queued);
            match queued.pop_front() {
                // The machine refuses this for a call that it has abandoned meanwhile, which is harmless.
                Some(ticket) => _ = self.record(Event::Queued(ticket)),
                None => return Ok(()),
            }
        }
    }

    fn record(&mut self, event: Event) -> Result<(), Rejection> {
        let record = Record(self.now(), event);
        self.head.apply(record.clone(), &mut self.output)?;
        self.last_record_time = record.0;
        self.batch.records.push(record);
        self.batch.changes.append(&mut self.output.changes);
        Ok(())
    }

    /// Evaluations have no effects, and start at once. Other commands wait for the next write.
    /// Calls that must first wait for admission are added to `queued`.
    fn dispatch_commands(&mut self, queued: &mut VecDeque<Ticket>) {
        let context = &self.context;
        for (ticket, command) in self.output.commands.drain(..) {
            match command {
                Command::Evaluate(..) => {
                    let (admission, redactor) =
                        (Admission::default(), self.head.machine().redactor());
                    let executor = self.options.executor();
                    self.tasks
                        .add(context, executor, ticket, command, admission, redactor);
                }
                Command::Call(call) => match Admission::try_take(context, &call) {
                    Some(admission) => self.ready.push((ticket, Command::Call(call), admission)),
                    None => {
                        self.tasks.queue(context, ticket, call);
                        queued.push_back(ticket);
                    }
                },
                _ => self.ready.push((ticket, command, Admission::default())),
            }
        }
        if !self.output.abandoned.is_empty() {
            let abandoned: HashSet<_> = self.output.abandoned.drain(..).collect();
            self.ready
                .retain(|(ticket, ..)| !abandoned.contains(ticket));
            self.tasks.abandon(&abandoned);
        }
    }

    /// Applies all that has happened since the last turn.
    async fn apply_pending(&mut self) -> Result<(), Error> {
        if self.residency().state() == HostState::Closed {
            return Err(Error::NotFound("the run's tenant has been removed".into()));
        }
        if self.is_moving && self.needs_tick() {
            self.apply(Event::Tick)?;
            // Steps that call no plugin are due at once, and a loop of them could hold the thread.
            tokio::task::yield_now().await;
        }
        while let Some(output) = self.tasks.try_next() {
            self.apply_output(output).await?;
        }
        // A signal stays in the store until its answer is written, and must not be handled twice.
        if self.batch.answers.is_empty() && std::mem::take(&mut self.has_signals) {
            Box::pin(self.handle_signals()).await?;
        }
        while let Some(message) = self.mailbox.try_receive() {
            self.handle_message(message).await;
        }

        let state = self.residency().state();
        if matches!(state, HostState::Draining | HostState::Leaving)
            && self.is_moving
            && !self.head.machine().is_suspended()
        {
            _ = self.apply(Event::Suspend);
        }
        self.apply_deadlines();
        Ok(())
    }

    /// Halts the run, or cuts off its calls, if the time for that has come.
    fn apply_deadlines(&mut self) {
        let has_come = |time: &mut Instant| *time <= Instant::now();
        if self.is_moving && self.halt_at.take_if(has_come).is_some() {
            _ = self.apply(Event::Halt);
        }
        if self.cut_off_at.take_if(has_come).is_some() {
            _ = self.apply(Event::CutOff);
        }
        if !self.head.machine().is_winding_down() {
            self.cut_off_at = None;
        } else if self.cut_off_at.is_none() {
            // With a timeout of zero, a call that cannot be cut off would make the loop spin.
            self.cut_off_at = Instant::now().checked_add(self.options.halting.timeout.max(POLL));
        }
    }

    async fn apply_output(&mut self, output: TaskOutput) -> Result<(), Error> {
        let event = match output? {
            (ticket, Completion::Reply(reply)) => Event::Reply(ticket, reply),
            (ticket, Completion::Admitted(call, admission)) => {
                self.ready.push((ticket, Command::Call(call), admission));
                Event::Admitted(ticket)
            }
        };
        if self.head.machine().needs_history(&event) {
            Box::pin(self.load_history()).await?;
        }
        Ok(self.apply(event)?)
    }

    fn ask_wait_handler(&self) -> Option<Event> {
        let machine = self.head.machine();
        if !self.is_moving || machine.has_requests() || machine.wanted_lock().is_some() {
            return None;
        }
        self.options.wait_handler().next_event(machine)
    }

    /// Applies an event from the wait handler.
    async fn end_wait(&mut self, event: Event) -> Result<(), Error> {
        // Callers wait for a write, and a loop that only sleeps would never come to another.
        self.write(None).await?;
        self.take_snapshot_if_due().await?;
        if let Err(rejection) = self.apply(event) {
            self.options.wait_handler().rejected(rejection);
        }
        tokio::task::yield_now().await;
        Ok(())
    }

    /// Waits for anything to happen.
    async fn wait(&mut self) -> Result<(), Error> {
        let until = |time: Time| Duration::from_micros(time.saturating_sub(self.now()));
        let timer = self.head.machine().wake_at().map(until);
        if timer == Some(Duration::ZERO) {
            return Ok(());
        }
        let timer_at = timer.map(|wait| Instant::now() + wait.min(MAX_SLEEP));
        // A snapshot is taken just after a write, so while that is deferred it must wake nothing.
        let snapshot_at = self.head.snapshot_due_at().map(Instant::from_std);
        let deadlines = [
            timer_at,
            self.halt_at,
            self.cut_off_at,
            self.write_by.or(snapshot_at),
        ];
        let deadline = deadlines.into_iter().flatten().min();
        let context = self.context.clone();
        tokio::select! {
            biased;
            error = context.claim_lost(), if self.pending_create.is_none() => return Err(error),
            Some(output) = self.tasks.next() => self.apply_output(output).await?,
            message = self.mailbox.receive() => self.handle_message(message).await,
            Some(()) = OptionFuture::from(deadline.map(tokio::time::sleep_until)) => {}
            Some(()) = OptionFuture::from(self.lock_waiter.as_ref().map(|it| it.next_try())) => {}
        }
        Ok(())
    }
}
