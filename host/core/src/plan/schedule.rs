//! When a deployed workflow starts by itself.

use std::cmp::Ordering;

use croner::parser::{CronParser, FixedTimeRule, Seconds, Year};
use croner::{
    CivilDate, CivilDateTime, CivilTime, Cron, CronDateTime, CronError, Resolution, Weekday,
};
use jiff::civil::DateTime;
use jiff::tz::{AmbiguousOffset, TimeZone};
use jiff::{SignedDuration, Timestamp, Zoned};

use crate::{Json, Name};

/// Longer than any useful pattern.
const MAX_CRON_BYTES: usize = 1024;

/// A tick that is no later than this is not missed. It is longer than a failover takes.
const GRACE: SignedDuration = SignedDuration::from_secs(60);

/// The `schedule` key.
#[derive(Clone, Debug)]
pub struct Schedule {
    /// The ticks.
    pub timetable: Timetable,
    /// What each run is given: a map.
    pub inputs: Json,
    /// What a tick does while the last one's run is unfinished.
    pub overlap: Overlap,
}

/// What a tick does while the last one's run is unfinished.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Overlap {
    /// It starts its run all the same.
    #[default]
    Allow,
    /// It starts none.
    Skip,
    /// It waits.
    Queue,
}

/// A cron pattern in a time zone.
#[derive(Clone, Debug)]
pub struct Timetable {
    cron: Cron,
    /// Looked up at each use, so that a change to the zone's rules is followed.
    timezone: Name,
}

impl Timetable {
    /// Refuses a pattern that is malformed or names no date that exists. The zone is not looked at.
    pub fn new(cron: &str, timezone: &str) -> Result<Self, String> {
        if cron.len() > MAX_CRON_BYTES {
            return Err(format!("it is longer than {MAX_CRON_BYTES} bytes"));
        }
        let parser = CronParser::builder()
            .seconds(Seconds::Optional)
            .year(Year::Disallowed)
            .fixed_time_rule(FixedTimeRule::NoWildcard)
            .build();
        let cron = parser
            .parse(cron)
            .map_err(|error| error.to_string().trim_end_matches('.').to_owned())?;
        match cron.find_next_occurrence(
            &ZonedTime(Timestamp::UNIX_EPOCH.to_zoned(TimeZone::UTC)),
            false,
        ) {
            Ok(_) => Ok(Self {
                cron,
                timezone: timezone.into(),
            }),
            Err(_) => Err("no date fits it".into()),
        }
    }

    /// The first tick after `time`.
    pub fn next_after(&self, time: Timestamp) -> Result<Timestamp, String> {
        let found = self.cron.find_next_occurrence(&self.local(time)?, false);
        found
            .map(|tick| tick.0.timestamp())
            .map_err(|error| error.to_string())
    }

    /// The tick to start at `now`, when `first` is the oldest that has come but not started. Those
    /// that are more than a minute late are dropped, but never the latest.
    pub fn tick_to_start(&self, first: Timestamp, now: Timestamp) -> Result<Timestamp, String> {
        if now.duration_since(first) <= GRACE {
            return Ok(first);
        }
        let recent = self.next_after(now - GRACE - SignedDuration::from_nanos(1))?;
        if recent <= now {
            return Ok(recent);
        }
        let latest = self.cron.find_previous_occurrence(&self.local(now)?, true);
        Ok(latest.map_or(first, |tick| tick.0.timestamp().max(first)))
    }

    fn local(&self, time: Timestamp) -> Result<ZonedTime, String> {
        let zone = TimeZone::get(&self.timezone).map_err(|_| {
            format!(
                "this machine does not know the time zone {}; install or update its tzdata",
                self.timezone
            )
        })?;
        Ok(ZonedTime(time.to_zoned(zone)))
    }
}

/// croner's own support is for another major version of jiff.
#[derive(Clone)]
struct ZonedTime(Zoned);

impl CronDateTime for ZonedTime {
    fn to_civil(&self) -> CivilDateTime {
        let Self(time) = self;
        CivilDateTime::new(
            CivilDate::from_parts_unchecked(
                time.year().into(),
                time.month() as u32,
                time.day() as u32,
            ),
            CivilTime::from_parts_unchecked(
                time.hour() as u32,
                time.minute() as u32,
                time.second() as u32,
            ),
        )
    }

    fn civil_weekday(&self) -> Weekday {
        Weekday::from_days_from_sunday(self.0.weekday().to_sunday_zero_offset() as u32)
    }

    fn resolve_civil(&self, civil: CivilDateTime) -> Result<Resolution<Self>, CronError> {
        let resolve = || {
            let [month, day, hour, minute, second] = [
                civil.month(),
                civil.day(),
                civil.hour(),
                civil.minute(),
                civil.second(),
            ]
            .map(|part| part as i8);
            let wall = DateTime::new(civil.year() as i16, month, day, hour, minute, second, 0)?;
            let readings = self.0.time_zone().to_ambiguous_zoned(wall);
            Ok(match readings.offset() {
                AmbiguousOffset::Gap { .. } => Resolution::Gap,
                AmbiguousOffset::Unambiguous { .. } => {
                    Resolution::Single(Self(readings.earlier()?))
                }
                AmbiguousOffset::Fold { .. } => Resolution::Ambiguous(
                    Self(readings.clone().earlier()?),
                    Self(readings.later()?),
                ),
            })
        };
        resolve().map_err(|_: jiff::Error| CronError::InvalidDate)
    }

    fn checked_add_seconds(&self, seconds: i64) -> Option<Self> {
        self.0
            .checked_add(SignedDuration::from_secs(seconds))
            .ok()
            .map(Self)
    }

    fn cmp_instant(&self, other: &Self) -> Ordering {
        self.0.cmp(&other.0)
    }
}
