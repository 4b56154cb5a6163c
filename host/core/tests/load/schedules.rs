//! The `schedule` key, and the ticks that follow from it.

use backstitch_core::load::{Catalog, Draft};
use backstitch_core::plan::{Overlap, Timetable};
use jiff::{SignedDuration, Timestamp};

use crate::support::*;

fn time(text: &str) -> Timestamp {
    text.parse().unwrap()
}

/// The next ticks after `from`, as New York's clocks show them.
fn ticks(cron: &str, from: &str, count: usize) -> Vec<String> {
    let timetable = Timetable::new(cron, "America/New_York").unwrap();
    let shown = |tick: Timestamp| {
        tick.in_tz("America/New_York")
            .unwrap()
            .strftime("%d %R %Z")
            .to_string()
    };
    let all = std::iter::successors(Some(time(from)), |tick| timetable.next_after(*tick).ok());
    all.skip(1).take(count).map(shown).collect()
}

#[test]
fn a_time_of_day_ticks_once_when_the_clocks_change() {
    let (spring, autumn) = ("2026-03-07T00:00-05", "2026-10-31T00:00-04");
    assert_eq!(
        ticks("30 2 * * *", spring, 3),
        ["07 02:30 EST", "08 03:00 EDT", "09 02:30 EDT"]
    );
    assert_eq!(
        ticks("30 1 * * *", autumn, 3),
        ["31 01:30 EDT", "01 01:30 EDT", "02 01:30 EST"]
    );
    assert_eq!(
        ticks("0 1,13 1 * *", autumn, 2),
        ["01 01:00 EDT", "01 13:00 EST"]
    );
    assert_eq!(
        ticks("15,45 2 8 * *", spring, 2),
        ["08 03:00 EDT", "08 02:15 EDT"]
    );
}

#[test]
fn an_interval_keeps_its_pace_when_the_clocks_change() {
    assert_eq!(
        ticks("*/30 * * * *", "2026-03-08T01:00-05", 2),
        ["08 01:30 EST", "08 03:00 EDT"]
    );
    assert_eq!(
        ticks("@hourly", "2026-11-01T00:00-04", 3),
        ["01 01:00 EDT", "01 01:00 EST", "01 02:00 EST"]
    );
}

#[test]
fn a_daily_schedule_ticks_once_a_day_from_wherever_it_is_asked() {
    // Clocks change at midnight in Santiago, and by half an hour on Lord Howe Island.
    for (zone, cron) in [
        ("Europe/London", "30 1 * * *"),
        ("America/Santiago", "0 0 * * *"),
        ("America/Santiago", "30 23 * * *"),
        ("Australia/Lord_Howe", "15 2 * * *"),
        ("Australia/Lord_Howe", "45 1 * * *"),
    ] {
        let timetable = Timetable::new(cron, zone).unwrap();
        let first = timetable.next_after(time("2026-01-01T00:00Z")).unwrap();
        let day = |tick: Timestamp| tick.in_tz(zone).unwrap().date();
        let mut tick = first;
        for _ in 0..365 {
            let next = timetable.next_after(tick).unwrap();
            assert_eq!(day(next), day(tick).tomorrow().unwrap(), "{zone} {next}");
            for minutes in [0, 20, 50, 70, 600] {
                let now =
                    tick + SignedDuration::from_mins(minutes) + SignedDuration::from_millis(250);
                assert_eq!(timetable.next_after(now), Ok(next), "{zone} {now}");
                assert_eq!(
                    timetable.tick_to_start(first, now),
                    Ok(tick),
                    "{zone} {now}"
                );
            }
            tick = next;
        }
    }
}

#[test]
fn ticks_more_than_a_minute_late_are_dropped_but_never_the_latest() {
    for (cron, now, expected) in [
        ("*/10 * * * * *", "00:00:59", "00:00:00"),
        ("*/10 * * * * *", "00:05:05", "00:04:10"),
        ("0 * * * *", "00:59:00", "00:00:00"),
        ("0 * * * *", "07:30:00", "07:00:00"),
    ] {
        let at = |clock| time(&format!("2026-01-01T{clock}Z"));
        let timetable = Timetable::new(cron, "UTC").unwrap();
        assert_eq!(
            timetable.tick_to_start(at("00:00:00"), at(now)),
            Ok(at(expected)),
            "{cron} at {now}"
        );
    }
}

#[test]
fn a_schedule_is_checked_with_its_workflow() {
    let with = |schedule: &str| {
        load(&format!(
            "inputs: {{days: integer}}\nschedule: {schedule}\nreturn: 1"
        ))
    };
    let plan = with("{cron: '@daily', inputs: {days: 7}}").unwrap();
    let schedule = plan.schedule.as_ref().unwrap();
    assert_eq!(
        (schedule.overlap, &schedule.inputs),
        (Overlap::Allow, &json(r#"{"days": 7}"#))
    );
    assert_eq!(
        schedule.timetable.next_after(time("2026-06-01T05:00Z")),
        Ok(time("2026-06-02T00:00Z"))
    );
    for (schedule, expected) in [
        (
            "{cron: '61 * * * *', inputs: {days: 1}}",
            "not a cron pattern",
        ),
        ("{cron: '* * *', inputs: {days: 1}}", "not a cron pattern"),
        (
            "{cron: '*/0 é * * *', inputs: {days: 1}}",
            "not a cron pattern",
        ),
        ("{cron: '0 0 30 2 *', inputs: {days: 1}}", "no date fits it"),
        (
            "{cron: '@daily', timezone: ../Mars, inputs: {days: 1}}",
            "there is no time zone `../Mars`",
        ),
        ("{cron: '@daily'}", "the input `days` is missing"),
        (
            "{cron: '@daily', inputs: {days: many}}",
            "a scheduled run could not start",
        ),
        (
            "{cron: '@daily', overlap: never, inputs: {days: 1}}",
            "never",
        ),
        ("{inputs: {days: 1}}", "cron"),
    ] {
        let problem = only_problem(with(schedule));
        assert!(problem.contains(expected), "{schedule}: {problem}");
    }
}

#[test]
fn a_pattern_that_vixie_cron_reads_otherwise_keeps_its_ticks_and_earns_a_warning() {
    let warning = |cron: &str| {
        let text = format!("schedule: {{cron: '{cron}'}}\nreturn: 1");
        let draft = Draft::parse("main.yaml", |_| Ok(text.clone().into())).unwrap();
        let (_, warnings) = draft.plan_with_warnings(&Catalog::default()).unwrap();
        warnings
            .reported()
            .first()
            .map(|it| it.help.clone().unwrap())
    };
    let days = |cron: &str| {
        let ticks = ticks(cron, "2026-06-01T00:00-04", 5);
        Vec::from_iter(ticks.iter().map(|tick| &tick[..2])).join(" ")
    };
    // June 2026 starts on a Monday.
    assert_eq!(days("0 0 */2 * MON"), "03 05 07 08 09");
    assert_eq!(days("0 0 */2 * +MON"), "15 29 13 27 03");
    for (cron, both, either) in [
        ("0 0 */2 * MON", "`+MON`", "0 0 1-31/2 * MON"),
        ("0 0 0 */1 * 1-5", "`+1-5`", "0 0 0 1-31/1 * 1-5"),
        ("0 0 3 * */2", "`+*/2`", "0 0 3 * 0-6/2"),
        ("0 0 */5 * */3", "`+*/3`", "0 0 1-31/5 * 0-6/3"),
    ] {
        let said = warning(cron).expect(cron);
        let mut spelt_out = either.split(' ').filter(|field| field.contains('/'));
        assert!(
            said.contains(both) && spelt_out.all(|it| said.contains(it)),
            "{said}"
        );
        assert_eq!((days(either), warning(either)), (days(cron), None));
    }
    for cron in [
        "0 0 */2 * +MON",
        "0 0 3 * +*/2",
        "0 0 */2 * *",
        "0 0 ? * */2",
        "0 0 13 * FRI",
        "@daily",
    ] {
        assert_eq!(warning(cron), None, "{cron}");
    }
}
