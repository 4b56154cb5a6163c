//! The part of a terminal that is redrawn: steps in flight, and a bar for each map.

use backstitch_runtime::Phase;
use indicatif::{HumanCount, MultiProgress, ProgressBar, ProgressStyle};

use super::lines::{OpenAttempt, ProgressLines};
use crate::output::{duration, print_stderr};

const MAPS_SHOWN: usize = 6;
const STEPS_SHOWN: usize = 8;

pub struct LiveDisplay {
    screen: MultiProgress,
    rows: Vec<ProgressBar>,
    /// Those to print above the rows at the next frame.
    lines: Vec<String>,
    spinner: ProgressStyle,
    bar: ProgressStyle,
}

impl LiveDisplay {
    pub fn new() -> Self {
        let style = |template| {
            ProgressStyle::with_template(template)
                .unwrap_or_else(|_| ProgressStyle::default_spinner())
        };
        Self {
            screen: MultiProgress::new(),
            rows: Vec::new(),
            lines: Vec::new(),
            spinner: style("{spinner:>11.cyan} {wide_msg}"),
            bar: style("{spinner:>11.cyan} {bar:24.cyan/dim} {wide_msg}").progress_chars("━╸─"),
        }
    }

    pub fn add_line(&mut self, line: String) {
        self.lines.push(line);
    }

    pub fn redraw(&mut self, progress: &ProgressLines) {
        if !self.lines.is_empty() {
            self.screen.suspend(|| print_stderr(self.lines.join("\n")));
            self.lines.clear();
        }
        let rows = rows(progress);
        for spare in self.rows.split_off(rows.len().min(self.rows.len())) {
            spare.finish_and_clear();
            self.screen.remove(&spare);
        }
        self.rows
            .resize_with(rows.len(), || self.screen.add(ProgressBar::no_length()));
        for (row, (text, filled)) in self.rows.iter().zip(rows) {
            row.set_style(
                if filled.is_some() {
                    &self.bar
                } else {
                    &self.spinner
                }
                .clone(),
            );
            if let Some((done, total)) = filled {
                row.update(|state| {
                    state.set_len(total);
                    state.set_pos(done);
                });
            }
            row.set_message(text);
        }
    }
}

impl Drop for LiveDisplay {
    fn drop(&mut self) {
        self.rows.iter().for_each(ProgressBar::finish_and_clear);
    }
}

/// The text of each row, and how full its bar is if it has one.
fn rows(progress: &ProgressLines) -> Vec<(String, Option<(u64, u64)>)> {
    let mut maps: Vec<_> = progress.maps.iter().collect();
    maps.sort_by_key(|(_, map)| map.began);
    let maps = maps.into_iter().take(MAPS_SHOWN).map(|(label, map)| {
        (
            format!("{label}  {}", map.describe()),
            map.total.map(|total| (map.done, total)),
        )
    });

    let mut steps: Vec<_> = progress
        .in_flight
        .iter()
        .filter(|(label, _)| !progress.maps.contains_key(*label))
        .collect();
    steps.sort_by_key(|(label, attempt)| (attempt.began, *label));
    let more =
        (steps.len() > STEPS_SHOWN).then(|| format!("and {} more", steps.len() - STEPS_SHOWN));
    let rollback = progress
        .undone
        .map(|undone| format!("rolling back: {} undone", HumanCount(undone)));
    let steps = steps
        .into_iter()
        .take(STEPS_SHOWN)
        .map(|(label, attempt)| describe(label, attempt));
    maps.chain(
        rollback
            .into_iter()
            .chain(steps)
            .chain(more)
            .map(|text| (text, None)),
    )
    .collect()
}

fn describe(label: &str, attempt: &OpenAttempt) -> String {
    let doing = match attempt.phase {
        Phase::Compensate => "compensating ",
        Phase::Undo => "undoing ",
        _ => "",
    };
    let number = if attempt.number > 1 {
        format!(", attempt {}", attempt.number)
    } else {
        String::new()
    };
    format!(
        "{doing}{label}  {}{number}",
        duration(attempt.began.elapsed().unwrap_or_default())
    )
}
