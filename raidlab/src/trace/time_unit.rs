//! The unit of a table's times, which nothing in the table states.

use std::fmt;
use std::ops::Range;
use std::str::FromStr;

use super::Format;
use super::doubt::{DoubtKind, Doubts};

/// Above this many requests a second, a coarser unit is as likely as the usual one.
const BUSY_PER_S: f64 = 10_000.0;
/// No trace of one device has this many.
const IMPOSSIBLE_PER_S: f64 = 5_000_000.0;
/// Below this, a finer unit is as likely.
const IDLE_PER_S: f64 = 1.0 / 600.0;
/// Fewer requests may be one burst, and say nothing about the rate.
const REQUESTS_MIN: usize = 16;
/// The years 2001 to 2039, in seconds since 1970 and, as Windows counts, since 1601.
const UNIX_DATES: Range<f64> = 1e9..2.2e9;
const WINDOWS_DATES: Range<f64> = 12.6e9..13.9e9;

/// What a trace's times count.
#[derive(Clone, Copy, Debug, PartialEq, Eq, serde::Serialize)]
#[non_exhaustive]
pub enum TimeUnit {
    /// `s`
    #[serde(rename = "s")]
    Second,
    /// `ms`
    #[serde(rename = "ms")]
    Millisecond,
    /// `us`
    #[serde(rename = "us")]
    Microsecond,
    /// `100ns`, as Windows counts.
    #[serde(rename = "100ns")]
    HundredNanoseconds,
    /// `ns`
    #[serde(rename = "ns")]
    Nanosecond,
}

impl TimeUnit {
    const DECIMAL: [Self; 4] =
        [Self::Second, Self::Millisecond, Self::Microsecond, Self::Nanosecond];

    pub(super) fn nanos(self) -> u64 {
        match self {
            Self::Second => 1_000_000_000,
            Self::Millisecond => 1_000_000,
            Self::Microsecond => 1000,
            Self::HundredNanoseconds => 100,
            Self::Nanosecond => 1,
        }
    }

    fn seconds(self, count: f64) -> f64 {
        count * self.nanos() as f64 / 1e9
    }
}

impl fmt::Display for TimeUnit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Second => "s",
            Self::Millisecond => "ms",
            Self::Microsecond => "us",
            Self::HundredNanoseconds => "100ns",
            Self::Nanosecond => "ns",
        })
    }
}

impl FromStr for TimeUnit {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.to_ascii_lowercase().as_str() {
            "s" | "sec" | "secs" | "seconds" => Ok(Self::Second),
            "ms" | "msec" | "milliseconds" => Ok(Self::Millisecond),
            "us" | "µs" | "μs" | "usec" | "microseconds" => Ok(Self::Microsecond),
            "100ns" => Ok(Self::HundredNanoseconds),
            "ns" | "nsec" | "nanoseconds" => Ok(Self::Nanosecond),
            _ => Err("use s, ms, us, 100ns or ns"),
        }
    }
}

/// The times of a trace's first requests, as they are written.
pub(super) struct Stamps(pub Vec<f64>);

impl Stamps {
    pub(crate) fn have_fractions(&self) -> bool {
        self.0.iter().any(|stamp| stamp.fract() != 0.0)
    }

    /// How far time advances, in the trace's own unit. Steps back do not count.
    fn span(&self) -> f64 {
        self.0.windows(2).map(|pair| (pair[1] - pair[0]).max(0.0)).sum()
    }

    fn requests_per_s(&self, unit: TimeUnit) -> f64 {
        self.0.len().saturating_sub(1) as f64 / unit.seconds(self.span())
    }

    /// The unit in which the first time is a date of this century.
    fn unit_of_date(&self) -> Option<TimeUnit> {
        let first = *self.0.first()?;
        let windows = Some(TimeUnit::HundredNanoseconds)
            .filter(|unit| WINDOWS_DATES.contains(&unit.seconds(first)));
        TimeUnit::DECIMAL
            .into_iter()
            .find(|unit| UNIX_DATES.contains(&unit.seconds(first)))
            .or(windows)
    }

    /// The coarsest unit in which the device is not idle for seconds on end.
    fn likeliest_unit(&self) -> TimeUnit {
        let is_lively = |&unit: &TimeUnit| self.requests_per_s(unit) >= 0.5;
        TimeUnit::DECIMAL.into_iter().find(is_lively).unwrap_or(TimeUnit::Nanosecond)
    }

    /// Chooses the unit, and raises a doubt unless the format or a date vouches for it.
    pub(crate) fn choose_unit(&self, format: Format, doubts: &mut Doubts) -> TimeUnit {
        let (usual, dated) = (usual_unit(format), self.unit_of_date());
        if self.span() == 0.0 {
            return usual.or(dated).unwrap_or(TimeUnit::Second);
        }
        let (unit, reason) = match (usual, dated) {
            (Some(usual), _) if dated == Some(usual) || self.are_credible_in(usual) => {
                return usual;
            }
            (None, Some(dated)) if self.are_credible_in(dated) => return dated,
            (None, _) => (self.likeliest_unit(), "the trace does not state the unit of its times"),
            (Some(_), Some(dated)) if self.requests_per_s(dated) >= IDLE_PER_S => {
                (dated, "the times are dates in another unit than the format's")
            }
            (Some(usual), _) if self.requests_per_s(usual) > IMPOSSIBLE_PER_S => {
                (self.likeliest_unit(), "in the format's own unit the rate would be impossible")
            }
            (Some(usual), _) => (usual, "the rate of requests is unusual"),
        };
        doubts.raise(DoubtKind::TimeUnit, || {
            format!(
                "{reason}. They are read as {unit}, which puts the first {} requests within \
                 {:.6} s; if that is wrong, pass --time-unit s, ms, us, 100ns or ns",
                self.0.len(),
                unit.seconds(self.span()),
            )
        });
        unit
    }

    fn are_credible_in(&self, unit: TimeUnit) -> bool {
        let rate = self.requests_per_s(unit);
        // Nanoseconds that were made from microseconds give themselves away.
        let is_padded =
            unit == TimeUnit::Nanosecond && self.0.iter().all(|stamp| stamp % 1000.0 == 0.0);
        let is_few = self.0.len() < REQUESTS_MIN;
        let rate_max = if is_padded || is_few { IMPOSSIBLE_PER_S } else { BUSY_PER_S };
        (IDLE_PER_S..=rate_max).contains(&rate)
    }

    /// Raises a doubt if the clock ticked so seldom that requests are replayed in bursts.
    pub(crate) fn check_resolution(&self, unit: TimeUnit, doubts: &mut Doubts) {
        let steps = self.0.windows(2).map(|pair| pair[1] - pair[0]).filter(|&step| step > 0.0);
        let (ticks, tick) =
            steps.fold((1, f64::INFINITY), |(ticks, least), step| (ticks + 1, step.min(least)));
        if self.0.len() >= REQUESTS_MIN.max(2 * ticks) && unit.seconds(tick) >= 0.1 {
            doubts.raise(DoubtKind::CoarseTime, || {
                format!(
                    "the times are coarse: about {} requests share each, and are issued together. \
                     That adds queueing; --concurrency replays without the times",
                    self.0.len() / ticks
                )
            });
        }
    }
}

fn usual_unit(format: Format) -> Option<TimeUnit> {
    match format {
        Format::Mqsim => Some(TimeUnit::Nanosecond),
        Format::Msr => Some(TimeUnit::HundredNanoseconds),
        Format::Alibaba => Some(TimeUnit::Microsecond),
        Format::DisksimAscii => Some(TimeUnit::Millisecond),
        Format::Spc => Some(TimeUnit::Second),
        _ => None,
    }
}
