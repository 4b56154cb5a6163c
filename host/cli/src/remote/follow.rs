//! Sets a run moving on a server, and follows it until it has finished, halted or got stuck.

use std::time::Duration;

use anyhow::Result;
use backstitch_runtime::history::{Details, RunUpdate};
use backstitch_runtime::{Error, Run, Update};
use reqwest::Method;
use serde::Serialize;

use super::Remote;
use crate::exit::Exit;
use crate::flags::ReportFlags;
use crate::follow::{Goal, command, print_outcome};
use crate::output::print_stderr;
use crate::progress::Progress;

/// How long a server may be away, as for a restart, in seconds.
const MAX_OUTAGE_SECONDS: u32 = 30;

impl Remote {
    /// Posts `body` to `path`, and follows the run that the server answers with.
    pub async fn follow(
        &self,
        goal: Goal,
        reporting: &ReportFlags,
        path: &[&str],
        body: &impl Serialize,
    ) -> Result<Exit> {
        let progress = Progress::new(&self.global);
        // The server has all of a run's events, so the file is given them all.
        progress.write_events(reporting.events.as_deref(), false)?;
        let wants_events = !self.global.quiet || reporting.events.is_some();
        let seq = match path {
            ["runs", id, ..] if wants_events => self.last_seq(id).await,
            _ => Ok(0),
        };
        let (seq, wants_events) = match seq {
            Ok(seq) => (
                if reporting.events.is_some() { 0 } else { seq },
                wants_events,
            ),
            // A damaged run has no events to give, and can still be cancelled.
            Err(_) if goal == Goal::Cancel => (0, false),
            Err(error) => return Err(error.into()),
        };
        let run: Run = self
            .client
            .json(self.client.request(Method::POST, path).json(body))
            .await?;

        let observer = progress.observer();
        observer(
            RunUpdate::Status {
                status: backstitch_runtime::Status::Running,
            }
            .as_update(&run.id, &run.workflow),
        );
        let rested = tokio::select! {
            rested = self.wait_for_rest(&run, seq, wants_events.then_some(&observer)) => Some(rested),
            _ = tokio::signal::ctrl_c() => None,
        };
        progress.finish();
        if !matches!(rested, Some(Ok(_))) {
            let [show, cancel] =
                ["show", "cancel"].map(|verb| command(&self.global, verb, &run.id));
            print_stderr(format!(
                "the run goes on at the server\nto see it: {show}\nto stop it: {cancel}"
            ));
        }
        let Some(run) = rested.transpose()? else {
            return Ok(Exit::Interrupted);
        };
        print_outcome(&self.global, &run, goal, reporting.json)?;
        Ok(goal.exit(run.status))
    }

    async fn last_seq(&self, id: &str) -> Result<u64, Error> {
        let request = self.client.get(&["runs", id, "details"]);
        self.client
            .json(request)
            .await
            .map(|Details { seq, .. }| seq)
    }

    async fn wait_for_rest(
        &self,
        run: &Run,
        mut seq: u64,
        observer: Option<&impl Fn(Update<'_>)>,
    ) -> Result<Run, Error> {
        let mut failures = 0;
        loop {
            let looked = async {
                if let Some(observer) = observer {
                    self.listen(run, &mut seq, observer).await?;
                }
                let wait = if observer.is_some() { "1s" } else { "30s" };
                self.client
                    .json::<Run>(self.client.get(&["runs", &run.id]).query(&[("wait", wait)]))
                    .await
            };
            match looked.await {
                Ok(run) if run.status.is_active() => failures = 0,
                Err(Error::Unavailable(_)) if failures < MAX_OUTAGE_SECONDS => {
                    failures += 1;
                    tokio::time::sleep(Duration::from_secs(1)).await;
                }
                rested => return rested,
            }
        }
    }

    /// Passes on the events after `seq`, until the run rests or the stream ends.
    async fn listen(
        &self,
        run: &Run,
        seq: &mut u64,
        observer: impl Fn(Update<'_>),
    ) -> Result<(), Error> {
        let request = self
            .client
            .get(&["runs", &run.id, "events"])
            .query(&[("all", true)])
            .header("last-event-id", *seq);
        let (mut stream, mut line) = (self.client.send(request).await?, Vec::new());
        while let Some(chunk) = stream
            .chunk()
            .await
            .map_err(|error| self.client.unreachable(error))?
        {
            for part in chunk.split_inclusive(|byte| *byte == b'\n') {
                line.extend_from_slice(part);
                if !line.ends_with(b"\n") {
                    continue;
                }
                // A newer server may have kinds of update that this command does not know.
                if let Some(Ok(update)) =
                    std::mem::take(&mut line)
                        .strip_prefix(b"data:")
                        .map(|data| {
                            backstitch_core::json::from_str::<RunUpdate>(&String::from_utf8_lossy(
                                data,
                            ))
                        })
                {
                    observer(update.as_update(&run.id, &run.workflow));
                    match update {
                        RunUpdate::Step(event) => *seq = event.seq(),
                        RunUpdate::Status { status } if !status.is_active() => return Ok(()),
                        _ => {}
                    }
                }
            }
        }
        Ok(())
    }
}
