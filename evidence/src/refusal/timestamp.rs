//! The time of an event, and how precisely it was given.

use std::fmt;
use std::str::FromStr;

use ciborium::Value;

use super::{Encoding, InvalidEvent};

const MICROS: i64 = 1_000_000;
/// The year 5138 in seconds, and 1973 in milliseconds.
const EPOCH_LIMIT: f64 = 1e11;

/// A moment, to the microsecond. It covers its last digit: `.123` stands for any moment up to
/// `.123999`, and an integer for its whole second.
#[derive(Debug, Clone, Copy, Eq)]
pub struct Timestamp {
    micros: i64,
    /// How many decimals it was written with, up to six.
    decimals: u8,
}

/// Two are equal if they are displayed alike.
impl PartialEq for Timestamp {
    fn eq(&self, other: &Self) -> bool {
        (self.micros, self.is_whole_second()) == (other.micros, other.is_whole_second())
    }
}

impl Timestamp {
    /// This moment on the system's clock.
    pub fn now() -> Self {
        Self { micros: jiff::Timestamp::now().as_microsecond(), decimals: 6 }
    }

    /// Microseconds since 1970: the earliest moment that it covers.
    pub fn earliest_micros(self) -> i64 {
        self.micros
    }

    /// The latest moment that it covers.
    pub fn latest_micros(self) -> i64 {
        self.micros + 10_i64.pow(u32::from(6 - self.decimals)) - 1
    }

    /// Whether every moment that it covers is before every moment of `other`.
    pub fn is_before(self, other: Self) -> bool {
        self.latest_micros() < other.earliest_micros()
    }

    pub(crate) fn is_whole_second(self) -> bool {
        self.decimals == 0
    }

    /// A fraction then covers one microsecond, however few digits it has.
    pub(crate) fn with_exact_fraction(self) -> Self {
        if self.is_whole_second() { self } else { Self { decimals: 6, ..self } }
    }

    /// RFC 3339 in UTC, with as many decimals as it was given with.
    pub(crate) fn as_written(self) -> String {
        let moment = jiff::Timestamp::from_microsecond(self.micros).unwrap_or_default();
        format!("{moment:.*}", usize::from(self.decimals))
    }

    pub(super) fn read(value: &Value, encoding: Encoding) -> Result<Self, String> {
        let json = encoding == Encoding::Json;
        let (tag, value) = value.as_tag().map_or((None, value), |(tag, inner)| (Some(tag), inner));
        match (tag, value) {
            (None | Some(1), Value::Integer(seconds)) => {
                Self::epoch(i128::from(*seconds) as f64, true)
            }
            (Some(1), Value::Float(seconds)) => Self::epoch(*seconds, false),
            (None, Value::Float(seconds)) if json => Self::epoch(*seconds, false),
            (Some(0), Value::Text(date)) => Self::date(date),
            (None, Value::Text(date)) if json => Self::date(date),
            _ if json => Err("must be Unix seconds or an RFC 3339 date-time".into()),
            _ => {
                Err("must be tag 0 on an RFC 3339 date-time, tag 1 on a number, or an integer"
                    .into())
            }
        }
    }

    pub(super) fn to_cbor(self) -> Value {
        if self.is_whole_second() {
            Value::Tag(1, Box::new((self.micros / MICROS).into()))
        } else {
            Value::Tag(0, Box::new(self.as_written().into()))
        }
    }

    fn epoch(seconds: f64, whole_second: bool) -> Result<Self, String> {
        if seconds >= EPOCH_LIMIT {
            return Err("is 1e11 or more; is it in milliseconds? Give Unix seconds".into());
        }
        if seconds.is_nan() || seconds < 0.0 {
            return Err("must not be before 1970".into());
        }
        let micros = seconds.trunc() as i64 * MICROS + (seconds.fract() * 1e6).round() as i64;
        // A float does not show its trailing zeros.
        let shown = (1..6).find(|decimals| micros % 10_i64.pow(6 - u32::from(*decimals)) == 0);
        Ok(Self { micros, decimals: if whole_second { 0 } else { shown.unwrap_or(6) } })
    }

    /// The shape is checked here, so that what registers does not follow a library's leniency.
    fn date(text: &str) -> Result<Self, String> {
        let not_a_date =
            || "must be an RFC 3339 date-time, such as 2026-01-29T14:03:45Z".to_owned();
        let (clock, rest) = text.split_at_checked(19).ok_or_else(not_a_date)?;
        let digits =
            rest.strip_prefix('.').map_or(0, |r| r.bytes().take_while(u8::is_ascii_digit).count());
        let (fraction, zone) = rest.split_at(if digits > 0 { digits + 1 } else { 0 });
        if fits(clock, "0000-00-00T00:00:00") && zone.is_empty() {
            return Err("has no time zone; end it with Z or an offset such as +01:00".into());
        }
        if !fits(clock, "0000-00-00T00:00:00") || !(fits(zone, "Z") || fits(zone, "+00:00")) {
            return Err(not_a_date());
        }
        let whole: jiff::Timestamp = format!("{clock}{zone}").parse().map_err(|_| not_a_date())?;
        let tenths_of_micros = fraction.bytes().skip(1).chain(std::iter::repeat(b'0')).take(7);
        let tenths_of_micros =
            tenths_of_micros.fold(0, |sum, digit| sum * 10 + i64::from(digit - b'0'));
        if whole.as_second() as f64 >= EPOCH_LIMIT {
            return Err("is too far in the future".into());
        }
        let start = Self::epoch(whole.as_second() as f64, true)?;
        let micros = start.micros + (tenths_of_micros + 5) / 10;
        Ok(Self { micros, decimals: digits.min(6) as u8 })
    }
}

fn fits(text: &str, shape: &str) -> bool {
    text.len() == shape.len()
        && text.bytes().zip(shape.bytes()).all(|(found, wanted)| match wanted {
            b'0' => found.is_ascii_digit(),
            b'T' => matches!(found, b'T' | b't' | b' '),
            b'+' => matches!(found, b'+' | b'-'),
            _ => found.eq_ignore_ascii_case(&wanted),
        })
}

/// Reads an RFC 3339 date-time.
impl FromStr for Timestamp {
    type Err = InvalidEvent;

    fn from_str(text: &str) -> Result<Self, InvalidEvent> {
        Self::date(text).map_err(|problem| InvalidEvent::new("timestamp", problem))
    }
}

/// RFC 3339 in UTC, with six decimals unless it covers a whole second.
impl fmt::Display for Timestamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let moment = jiff::Timestamp::from_microsecond(self.micros).map_err(|_| fmt::Error)?;
        write!(f, "{moment:.*}", if self.is_whole_second() { 0 } else { 6 })
    }
}
