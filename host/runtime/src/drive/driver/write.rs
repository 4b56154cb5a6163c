//! Stores a turn's records, and then lets go of all that had to wait for them to be durable.

use backstitch_machine::Report;
use backstitch_store::{Created, Release};
use tokio::time::{Duration, Instant};

use super::Driver;
use crate::drive::registry::RequestAnswer;
use crate::observe::notice_to_update;
use crate::store::retry_transient;
use crate::{Error, Status, Update};

/// How long a write may wait for evaluations, so that it can carry the calls that follow from them.
const MAX_DEFERRAL: Duration = Duration::from_millis(5);

/// A report with this many entries is stored only when the status changes or the run is released.
const LARGE_REPORT: usize = 64;

fn is_small(report: &Report) -> bool {
    let steps = report.outstanding.len() + report.left.steps.len() + report.settled.len();
    steps + report.errors.len() + report.waiting.len() < LARGE_REPORT
}

impl Driver {
    pub(super) fn can_defer_write(&mut self) -> bool {
        if !self.tasks.is_evaluating() || !self.ready.is_empty() || self.has_signals {
            return false;
        }
        let now = Instant::now();
        now < *self.write_by.get_or_insert(now + MAX_DEFERRAL)
    }

    /// Returns false if the run is new and its id is taken.
    pub(super) async fn write(&mut self, release: Option<Release>) -> Result<bool, Error> {
        self.write_by = None;
        let (status, stored) = (self.head.machine().status(), self.stored_report.as_ref());
        let is_first_report = stored.is_none();
        let is_new_status = self.is_moving && stored.is_none_or(|report| report.status != status);
        if is_new_status || (self.is_moving && release.is_some()) || stored.is_some_and(is_small) {
            self.batch.report =
                Some(self.head.machine().report()).filter(|report| stored != Some(report));
        }
        self.batch.time = self.now();
        self.batch.release = release;
        self.batch.is_alone = self.tasks.is_idle() && self.mailbox.drivers().count() == 1;
        let has_changes =
            !self.batch.records.is_empty() || !self.batch.answers.is_empty() || release.is_some();
        if has_changes && !self.store_batch().await? {
            for (reply, _) in self.answers.drain(..) {
                _ = reply.send(RequestAnswer::IdTaken);
            }
            return Ok(false);
        }
        if let Some(report) = self.batch.move_on() {
            self.stored_report = Some(report);
        }

        // Observers learn of a run before its events, and of a rollback or an end after their causes.
        let status_comes_first =
            status.is_active() && (is_first_report || status != Status::RollingBack);
        if is_new_status && status_comes_first {
            self.notify_status(status);
        }
        let (observers, id) = (&self.context.env.observers, self.context.id());
        for notice in self.output.notices.drain(..) {
            notice_to_update(id, notice, |update| observers.notify(update));
        }
        if is_new_status && !status_comes_first {
            self.notify_status(status);
        }

        for (ticket, command, admission) in self.ready.drain(..) {
            let (executor, redactor) = (self.options.executor(), self.head.machine().redactor());
            self.tasks.add(
                &self.context,
                executor,
                ticket,
                command,
                admission,
                redactor,
            );
        }
        for (reply, answer) in self.answers.drain(..) {
            _ = reply.send(answer);
        }
        Ok(true)
    }

    fn notify_status(&self, status: Status) {
        self.context.env.observers.notify(Update::Status {
            run: self.context.id(),
            workflow: &self.head.machine().plan().name,
            status,
        });
    }

    async fn store_batch(&mut self) -> Result<bool, Error> {
        let (store, batch) = (&self.context.env.store, &self.batch);
        let Some(new) = self.pending_create.take() else {
            let claim = self.context.claim();
            retry_transient(|| store.append(claim, batch)).await?;
            return Ok(true);
        };
        let Created::New(claim) = retry_transient(|| store.create(&new, batch)).await? else {
            return Ok(false);
        };
        self.context.set_claim(claim);
        self.mailbox.set_key(claim.run);
        Ok(true)
    }
}
