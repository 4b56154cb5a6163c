//! Ratios between figures of one run, and what each is meant to reach.

use crate::figures::{Figures, rounded};
use crate::limits::{ALL_CORES, ONE_CORE, SYNC_AND_CALL};

enum Bound {
    AtLeast(f64),
    AtMost(f64),
}

/// Each is a figure, what it is divided by, and the bound on that.
const TARGETS: &[(&str, &str, Bound)] = {
    use Bound::*;
    &[
        ("memory store, chain", ONE_CORE, AtLeast(0.75)),
        ("memory store, many", ALL_CORES, AtLeast(0.75)),
        ("memory store, map of 100000", ALL_CORES, AtLeast(0.75)),
        ("memory store, reused, many", ALL_CORES, AtLeast(8.0)),
        ("SQLite, chain", SYNC_AND_CALL, AtLeast(0.7)),
        ("SQLite, chain", "Restate, chain", AtLeast(4.0)),
        ("server on SQLite, many", "Restate, many", AtLeast(10.0)),
        (
            "server on SQLite, latency p50",
            "Restate, latency p50",
            AtMost(0.2),
        ),
        (
            "server on SQLite, latency p99",
            "Restate, latency p99",
            AtMost(0.2),
        ),
        (
            "server on SQLite, peak memory",
            "Restate, peak memory",
            AtMost(0.5),
        ),
        ("PostgreSQL, many", "DBOS, many", AtLeast(15.0)),
        (
            "load and run a chain of 100000",
            "load and run a chain of 10000",
            AtMost(11.0),
        ),
        (
            "load and run a fan of 100000",
            "load and run a fan of 10000",
            AtMost(11.0),
        ),
        (
            "load and run a map of 100000",
            "load and run a map of 10000",
            AtMost(11.0),
        ),
        (
            "list a page of 100000 runs",
            "list a page of 10000 runs",
            AtMost(1.1),
        ),
        ("hello world, time", "", AtMost(30.0)),
        ("hello world, peak memory", "", AtMost(40.0)),
        ("map of 1000000 rows, peak memory", "", AtMost(150.0)),
        (
            "map of 1000000 rows, peak memory",
            "map of 100000 rows, peak memory",
            AtMost(1.2),
        ),
        ("pipeline of 1000000 rows, peak memory", "", AtMost(150.0)),
        (
            "pipeline of 1000000 rows, peak memory",
            "pipeline of 100000 rows, peak memory",
            AtMost(1.2),
        ),
        (
            "recovery after 1000000 elements",
            "recovery after 1000 elements",
            AtMost(2.0),
        ),
        (
            "payload after 1000000 elements",
            "payload after 1000 elements",
            AtMost(2.0),
        ),
        (
            "recovery after 1000000 turns",
            "recovery after 1000 turns",
            AtMost(2.0),
        ),
        (
            "payload after 1000000 turns",
            "payload after 1000 turns",
            AtMost(2.0),
        ),
    ]
};

/// Those whose figures have been measured.
pub fn table(figures: &Figures) -> String {
    let rows = TARGETS.iter().filter_map(|(name, over, bound)| {
        let ratio = match *over {
            "" => figures.median(name)?,
            _ => figures.ratio(name, over)?,
        };
        let (target, is_met) = match *bound {
            Bound::AtLeast(least) => (format!("at least {least}"), ratio >= least),
            Bound::AtMost(most) => (format!("at most {most}"), ratio <= most),
        };
        Some(format!(
            "| {name} | {over} | {} | {target} | {} |\n",
            rounded(ratio),
            if is_met { "met" } else { "missed" }
        ))
    });
    rows.fold(
        "| figure | divided by | measured | target | |\n| --- | --- | --- | --- | --- |\n".into(),
        |table, row| table + &row,
    )
}
