//! The `schedule` key.

use super::{Checker, text_at};
use crate::diagnostic::{Problem, escape, quoted};
use crate::document::Node;
use crate::plan::{Overlap, Plan, Schedule, Timetable};
use crate::{Json, Name};

impl Checker<'_> {
    pub(super) fn schedule(&mut self, node: Node<'_>, plan: &Plan) -> Option<Schedule> {
        let cron = node.get("cron")?;
        let timezone = node.get("timezone").and_then(|node| self.timezone(node));
        let timetable = Timetable::new(cron.text()?, timezone.as_deref().unwrap_or("UTC"))
            .inspect_err(|why| {
                let help =
                    "give the minute, hour, day, month and weekday, as in \"30 2 * * MON-FRI\"";
                let message = format!("this is not a cron pattern: {}", escape(why));
                self.problems
                    .add(Problem::new(cron.span(), message).help(help));
            });
        if timetable.is_ok()
            && let Some(problem) = unlike_vixie_cron(cron)
        {
            self.problems.add(problem.warning());
        }

        let given = node
            .get("inputs")
            .filter(|node| node.value().as_map().is_some());
        if let Some(given) = given {
            self.refuse_expressions(given, "a schedule's `inputs`", "compute it in a step");
        }
        let inputs = given.map_or_else(Json::empty_map, |node| node.value().clone());
        for fault in plan.check_inputs(&inputs).err().into_iter().flatten() {
            let message = format!("a scheduled run could not start: {fault}");
            self.problems
                .add(Problem::new(given.unwrap_or(node).span(), message));
        }
        let overlap = match text_at(node, "overlap").as_deref() {
            Some("skip") => Overlap::Skip,
            Some("queue") => Overlap::Queue,
            _ => Overlap::Allow,
        };
        Some(Schedule {
            timetable: timetable.ok()?,
            inputs,
            overlap,
        })
    }

    fn timezone(&mut self, node: Node<'_>) -> Option<Name> {
        let (name, zones) = (node.text()?, jiff::tz::db());
        // A machine that knows no zones can still run the workflow, though not schedule it.
        if !zones.get(name).is_ok_and(|zone| !zone.is_unknown()) && !zones.is_definitively_empty() {
            let message = format!("there is no time zone {}", quoted(name));
            let help = "give its IANA name, such as `Europe/London` or `America/New_York`";
            self.problems
                .add(Problem::new(node.span(), message).help(help));
        }
        Some(name.clone())
    }
}

/// Vixie cron needs both day fields to fit if either starts with `*`, as `*/2` does. Here that takes
/// a `+`, and it must stay so, since deployed schedules would move.
fn unlike_vixie_cron(cron: Node<'_>) -> Option<Problem> {
    let [.., day, _month, weekday] = cron.text()?.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let is_unrestricted = |field: &str| matches!(field.split(',').next(), Some("*" | "?"));
    if is_unrestricted(day) || is_unrestricted(weekday) || weekday.starts_with('+') {
        return None;
    }
    let spelt_out = match (day.strip_prefix('*'), weekday.strip_prefix('*')) {
        (None, None) => return None,
        (Some(step), None) => format!("`1-31{step}`"),
        (None, Some(step)) => format!("`0-6{step}`"),
        (Some(first), Some(second)) => format!("`1-31{first}` and `0-6{second}`"),
    };
    let message = format!(
        "this ticks when either the day `{day}` or the weekday `{weekday}` fits, but Vixie cron would need both"
    );
    let help = format!("write `+{weekday}` to need both, or {spelt_out} to keep either");
    Some(Problem::new(cron.span(), message).help(help))
}
