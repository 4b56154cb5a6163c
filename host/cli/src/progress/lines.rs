//! Turns updates into lines of text, and keeps track of what is in progress.

use std::collections::HashMap;
use std::time::{Duration, Instant, SystemTime};

use backstitch_runtime::{Event, EventKind, Level, Phase, Status, Update};
use console::{Color, style};
use indicatif::{HumanBytes, HumanCount};

use crate::output::{duration, escape, indented, json_name};

/// Off a terminal, how often a map says how far it has come.
const MAP_LINE_EVERY: Duration = Duration::from_secs(2);

/// The most lines about single elements of maps, since a million elements can each fail.
const ELEMENT_LINES: usize = 100;

pub struct ProgressLines {
    level: Level,
    has_bars: bool,
    element_lines: usize,
    /// By label.
    pub in_flight: HashMap<String, OpenAttempt>,
    pub maps: HashMap<String, MapProgress>,
    /// How many steps the rollback has taken back, once it has begun.
    pub undone: Option<u64>,
}

pub struct OpenAttempt {
    pub phase: Phase,
    pub number: u32,
    pub began: SystemTime,
}

pub struct MapProgress {
    pub done: u64,
    pub total: Option<u64>,
    pub began: Instant,
    /// How many an earlier process did.
    done_before: u64,
    last_line_at: Instant,
}

impl MapProgress {
    pub fn describe(&self) -> String {
        let rate = (self.done - self.done_before.min(self.done)) as f64
            / self.began.elapsed().as_secs_f64().max(1e-3);
        let total = self
            .total
            .map(|total| format!(" of {}", HumanCount(total)))
            .unwrap_or_default();
        format!(
            "{}{total} done, {}/s",
            HumanCount(self.done),
            HumanCount(rate.round() as u64)
        )
    }
}

fn line(verb: &str, colour: Color, rest: &str) -> String {
    format!("{:>11} {rest}", style(verb).fg(colour).bold().for_stderr())
}

impl ProgressLines {
    pub fn new(level: Level, has_bars: bool) -> Self {
        Self {
            level,
            has_bars,
            element_lines: 0,
            in_flight: HashMap::new(),
            maps: HashMap::new(),
            undone: None,
        }
    }

    /// The line to print for `update`, if any. A step of a run other than `main_run` is labelled with its run.
    pub fn line_for(&mut self, update: Update<'_>, main_run: Option<&str>) -> Option<String> {
        let label = |run: &str, step: &str| {
            if main_run == Some(run) {
                escape(step)
            } else {
                escape(&format!("{run:.8}:{step}"))
            }
        };
        match update {
            Update::Compiling { plugin, bytes, .. } => Some(line(
                "compiling",
                Color::Cyan,
                &format!(
                    "{} ({}); later loads come from the cache",
                    escape(plugin),
                    HumanBytes(bytes as u64)
                ),
            )),
            Update::Status {
                run,
                workflow,
                status,
                ..
            } => self.status(
                &escape(&format!("{workflow} (run {run})")),
                status,
                main_run == Some(run),
            ),
            Update::Event { run, event, .. } => self.event(label(run, event.step()), event),
            Update::Log {
                run,
                step,
                level,
                message,
                ..
            } if level >= self.level => {
                let colour = if level >= Level::Warn {
                    Color::Yellow
                } else {
                    Color::Blue
                };
                Some(line(
                    &json_name(level),
                    colour,
                    &format!("{}: {}", label(run, step), indented(message)),
                ))
            }
            Update::Progress {
                run,
                step,
                done,
                total,
                ..
            } if !step.contains('[') => self.progress(label(run, step), done, total),
            _ => None,
        }
    }

    fn status(&mut self, run: &str, status: Status, is_main_run: bool) -> Option<String> {
        match status {
            Status::Running => Some(line("running", Color::Green, run)),
            Status::Queued => Some(line("queued", Color::Cyan, &format!("{run} for its lock"))),
            Status::RollingBack => {
                self.undone.get_or_insert(0);
                Some(line("rollback", Color::Yellow, &format!("of {run}")))
            }
            _ => (!is_main_run).then(|| line(status.as_str(), Color::Cyan, run)),
        }
    }

    fn progress(&mut self, label: String, done: u64, total: Option<u64>) -> Option<String> {
        let now = Instant::now();
        let map = self.maps.entry(label.clone()).or_insert(MapProgress {
            done,
            total,
            began: now,
            done_before: done,
            last_line_at: now,
        });
        map.done = done;
        if self.has_bars || now - map.last_line_at < MAP_LINE_EVERY {
            return None;
        }
        map.last_line_at = now;
        Some(line(
            "mapping",
            Color::Cyan,
            &format!("{label}: {}", map.describe()),
        ))
    }

    fn event(&mut self, label: String, event: &Event) -> Option<String> {
        let kind = event.kind();
        if kind.is_start() {
            self.in_flight.insert(
                label,
                OpenAttempt {
                    phase: kind.phase(),
                    number: event.attempt(),
                    began: event.time(),
                },
            );
            return None;
        }
        let took = self
            .in_flight
            .remove(&label)
            .and_then(|attempt| event.time().duration_since(attempt.began).ok());
        let map = self.maps.remove(&label);
        let (verb, colour) = match kind {
            EventKind::RunComplete => ("done", Color::Green),
            EventKind::Skip => ("skipped", Color::Cyan),
            EventKind::RunHalt => ("halted", Color::Yellow),
            EventKind::RunRetry | EventKind::CompensateRetry | EventKind::UndoRetry => {
                ("retrying", Color::Yellow)
            }
            EventKind::CompensateComplete => ("compensated", Color::Yellow),
            EventKind::CompensateContinue => ("recovered", Color::Green),
            EventKind::UndoComplete => {
                if let Some(undone) = &mut self.undone {
                    *undone += 1;
                }
                ("undone", Color::Yellow)
            }
            _ => ("failed", Color::Red),
        };
        if event.step().contains('[') {
            if matches!(kind, EventKind::RunComplete | EventKind::Skip) {
                return None;
            }
            self.element_lines += 1;
            if self.element_lines > ELEMENT_LINES {
                return (self.element_lines == ELEMENT_LINES + 1).then(|| {
                    line(
                        "…",
                        Color::Cyan,
                        "no more is shown of single elements; --events has it all",
                    )
                });
            }
        }
        let phase = if kind.phase() != Phase::Run && matches!(verb, "failed" | "retrying") {
            format!(" ({})", json_name(kind.phase()))
        } else {
            String::new()
        };
        let facts = map
            .map(|map| map.describe())
            .into_iter()
            .chain(took.map(duration))
            .chain((event.attempt() > 1).then(|| format!("attempt {}", event.attempt())));
        let facts = style(facts.collect::<Vec<_>>().join(", "))
            .dim()
            .for_stderr();
        let error = event
            .error()
            .map(|error| format!("  {}", indented(&error.to_string())))
            .unwrap_or_default();
        Some(line(
            verb,
            colour,
            format!("{label}{phase}  {facts}{error}").trim_end(),
        ))
    }
}
