//! The `schedule` key.

use super::checker::{Checker, text_at};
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
