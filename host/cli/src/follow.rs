//! Waits until a run has finished, halted or got stuck, and prints its outcome and what can be done next.

use std::time::Duration;

use anyhow::Result;
use backstitch_core::Json;
use backstitch_runtime::{
    DAMAGED_CODE, DriveOptions, Error, Outstanding, Phase, Run, RunHandle, Status, Why,
};
use console::style;

use crate::exit::Exit;
use crate::flags::GlobalFlags;
use crate::output::{escape, indented, json_name, print_json, print_stderr, shell_word, warn};
use crate::session::Session;

/// How many errors, outstanding steps or waits are listed. `--json` has them all.
const ITEMS_SHOWN: usize = 10;

/// How often a halt is asked for again, in case a run was spawned meanwhile.
const HALT_INTERVAL: Duration = Duration::from_millis(100);

/// What was asked of the run, which decides what counts as done.
#[derive(Clone, Copy, PartialEq)]
pub enum Goal {
    Result,
    Undo,
    Cancel,
}

impl Goal {
    pub fn exit(self, status: Status) -> Exit {
        match (self, status) {
            (Self::Undo, Status::Undone | Status::Failed) | (Self::Cancel, _) => Exit::Done,
            _ => status.into(),
        }
    }
}

/// Ctrl-C and SIGTERM. From when this is made, neither ends the process by itself.
pub struct StopSignals {
    #[cfg(unix)]
    both: [tokio::signal::unix::Signal; 2],
}

impl StopSignals {
    pub fn listen() -> Result<Self> {
        #[cfg(unix)]
        use tokio::signal::unix::{SignalKind, signal};
        Ok(Self {
            #[cfg(unix)]
            both: [
                signal(SignalKind::interrupt())?,
                signal(SignalKind::terminate())?,
            ],
        })
    }

    /// Waits for a signal, and returns whether it was Ctrl-C.
    pub async fn next(&mut self) -> bool {
        #[cfg(unix)]
        {
            let [interrupt, terminate] = &mut self.both;
            tokio::select! { _ = interrupt.recv() => true, _ = terminate.recv() => false }
        }
        #[cfg(not(unix))]
        tokio::signal::ctrl_c().await.is_ok()
    }
}

impl Session<'_> {
    /// Makes the request that sets a run moving, and follows that run.
    pub async fn follow(
        &self,
        goal: Goal,
        json: bool,
        request: impl Future<Output = Result<RunHandle, Error>>,
    ) -> Result<Exit> {
        let mut signals = StopSignals::listen()?;
        let handle = tokio::select! {
            biased;
            handle = request => handle?,
            // Nothing may have been stored yet, and if it was, this is no worse than a crash.
            _ = signals.next() => return Ok(Exit::Interrupted),
        };
        if let Some(why) = handle.refusal() {
            warn(format!(
                "the payload came too late, since a timer was due: {why}"
            ));
        }
        let rested = async {
            let run = handle.wait().await?;
            self.runtime.idle().await;
            Ok(run)
        };
        let (run, was_ctrl_c) = tokio::select! {
            run = rested => (run, false),
            was_ctrl_c = signals.next() => (self.wind_down(handle.id(), &mut signals).await, was_ctrl_c),
        };
        self.progress.finish();
        let run = run.inspect_err(|_| {
            print_stderr(format!(
                "nothing is lost: carry on with {}",
                command(self.global, "resume", handle.id())
            ))
        })?;
        print_outcome(self.global, &run, goal, json)?;
        Ok(if was_ctrl_c {
            Exit::Interrupted
        } else {
            goal.exit(run.status)
        })
    }

    /// Halts the run. One in a memory store could never be resumed, so it is rolled back instead.
    /// A second signal ends the wait.
    async fn wind_down(&self, id: &str, signals: &mut StopSignals) -> Result<Run, Error> {
        let rolls_back = self.global.has_memory_store();
        self.progress.note(if rolls_back {
            "rolling back; press Ctrl-C again to leave at once"
        } else {
            "halting; press Ctrl-C again to leave at once"
        });
        if rolls_back {
            let skip: [&str; 0] = [];
            _ = self.runtime.undo(id, &skip, DriveOptions::default()).await;
        }
        let keep_halting = async {
            loop {
                self.runtime.halt_all();
                tokio::time::sleep(HALT_INTERVAL).await;
            }
        };
        tokio::select! {
            () = self.runtime.idle() => {}
            () = keep_halting => {}
            _ = signals.next() => {}
        }
        self.runtime.runs().get(id).await
    }
}

/// Prints a run that has come to rest.
pub fn print_outcome(global: &GlobalFlags, run: &Run, goal: Goal, json: bool) -> Result<()> {
    let must_report = goal.exit(run.status) != Exit::Done || run.left_count > 0;
    if !global.quiet || (must_report && !json) {
        print_stderr(headline(run));
        problem_lines(run)
            .iter()
            .chain(&next_steps(global, run))
            .for_each(print_stderr);
    }
    match run.status {
        _ if json => print_json(run),
        Status::Succeeded if goal == Goal::Result => print_json(&Json::from(&run.result)),
        _ => Ok(()),
    }
}

fn headline(run: &Run) -> String {
    let outcome = match run.status {
        Status::Succeeded => style("succeeded").green(),
        Status::Failed if run.left_count > 0 => style("failed, and not all could be undone").red(),
        Status::Undone if run.left_count > 0 => style("could be undone only in part").yellow(),
        Status::Failed => style("failed, and was rolled back").red(),
        Status::Stuck => style("is stuck: an effect may be left behind").red(),
        Status::Undone => style("was undone").yellow(),
        Status::Cancelled => style("was cancelled, and nothing was undone").yellow(),
        Status::Halted => style("is halted").yellow(),
        _ => style("was left unfinished").yellow(),
    };
    format!("{} {}", escape(&run.workflow), outcome.bold().for_stderr())
}

/// A line for each error and wait, and for each step that is outstanding, left or settled.
pub fn problem_lines(run: &Run) -> Vec<String> {
    let errors = run.errors.iter().map(|error| {
        let step = if error.step.is_empty() {
            "the workflow"
        } else {
            &error.step
        };
        let phase = if error.phase == Phase::Run {
            String::new()
        } else {
            format!(" ({})", json_name(error.phase))
        };
        let cured = if error.cured { ", since cured" } else { "" };
        format!(
            "  {}{phase}{cured}: {}",
            escape(step),
            indented(&error.failure.to_string())
        )
    });
    let describe = |state: &'static str| {
        move |item: &Outstanding| {
            let why = match item.why {
                Why::UndoFailed => "its undo failed",
                Why::CompensateFailed => "its compensation failed",
                Why::InDoubt => "nobody knows whether it had its effect",
                Why::NoUndo => "it stays done, since it has no undo",
                _ => "the rollback was cancelled before it was taken back",
            };
            format!("  {} is {state}: {why}", escape(&item.step))
        }
    };
    let outstanding = run.outstanding.iter().map(describe("outstanding"));
    let left = run.left.iter().map(describe("left"));
    let settled =
        (run.settled.iter()).map(|step| format!("  {} was settled by hand", escape(step)));
    let waiting = run.waiting.iter().map(|wait| match &wait.correlation_id {
        Some(id) => format!("  {} is waiting on {}", escape(&wait.step), escape(id)),
        None => format!("  {} is waiting", escape(&wait.step)),
    });
    let reason = run
        .reason
        .iter()
        .map(|reason| format!("  reason: {}", indented(reason)));
    truncate_lines(errors, 0)
        .chain(truncate_lines(outstanding, run.outstanding_count))
        .chain(truncate_lines(left, run.left_count))
        .chain(truncate_lines(settled, 0))
        .chain(truncate_lines(waiting, 0))
        .chain(reason)
        .collect()
}

/// `count` is how many there are in all, where `lines` may not have them all.
fn truncate_lines(
    lines: impl ExactSizeIterator<Item = String>,
    count: u64,
) -> impl Iterator<Item = String> {
    let count = count.max(lines.len() as u64);
    let more = count - lines.len().min(ITEMS_SHOWN) as u64;
    lines
        .take(ITEMS_SHOWN)
        .chain((more > 0).then(|| format!("  … and {more} more, {count} in all")))
}

pub fn next_steps(global: &GlobalFlags, run: &Run) -> Vec<String> {
    let [resume, undo] = ["resume", "undo"].map(|verb| command(global, verb, &run.id));
    let roll_back = format!("to roll it back: {undo}");
    match (run.status, run.waiting.first(), run.outstanding.first()) {
        (Status::Succeeded | Status::Failed | Status::Undone, ..) => vec![],
        (Status::Cancelled, ..)
            if run
                .errors
                .last()
                .is_some_and(|it| it.failure.code == DAMAGED_CODE) =>
        {
            vec![]
        }
        _ if global.has_memory_store() => vec![
            "with `--store memory` it cannot be resumed or undone, and what it did stays done"
                .into(),
        ],
        (Status::Stuck, _, Some(item)) => {
            vec![
                format!("to try again: {undo}"),
                format!(
                    "once you have settled a step by hand: {undo} --skip {}",
                    shell_word(&item.step)
                ),
            ]
        }
        (Status::Stuck | Status::Cancelled, ..) => vec![roll_back],
        (Status::RollingBack, ..) => vec![format!("to finish the rollback: {resume}")],
        (_, Some(wait), _) => vec![
            format!(
                "to answer: {resume} --step {} --payload JSON",
                shell_word(&wait.step)
            ),
            roll_back,
        ],
        _ => vec![format!("to carry on: {resume}"), roll_back],
    }
}

/// A command that can be pasted. A store's URL is left out, since it may hold a password.
pub fn command(global: &GlobalFlags, verb: &str, id: &str) -> String {
    let server = global
        .server
        .as_ref()
        .filter(|url| std::env::var("BACKSTITCH_SERVER").as_ref() != Ok(url));
    if let Some(url) = server {
        return format!(
            "backstitch {verb} {} --server {}",
            shell_word(id),
            shell_word(url)
        );
    }
    let store = global
        .store
        .as_ref()
        .filter(|store| std::env::var_os("BACKSTITCH_STORE").as_deref() != Some(store.as_os_str()));
    let store = store.map(|store| store.to_string_lossy()).map(|store| {
        if store.contains("://") {
            "URL".into()
        } else {
            shell_word(&store)
        }
    });
    format!(
        "backstitch {verb} {}{}",
        shell_word(id),
        store
            .map(|store| format!(" --store {store}"))
            .unwrap_or_default()
    )
}
