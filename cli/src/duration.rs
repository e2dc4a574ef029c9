//! Lengths of time on the command line.

use std::time::Duration;

/// At most a century, so that every verifier of a pack can hold it.
pub fn parse(text: &str) -> Result<Duration, &'static str> {
    let span =
        text.parse::<u32>().map_or_else(|_| text.to_owned(), |seconds| format!("{seconds}s"));
    let days = jiff::SpanRelativeTo::days_are_24_hours();
    let length = span.parse::<jiff::Span>().and_then(|span| span.to_duration(days)).ok();
    let length = length.filter(|length| length.as_hours() <= 24 * 36_525);
    length
        .and_then(|length| length.try_into().ok())
        .ok_or("write it as 0s, 500ms, 90s, 5m, 2h or 1d")
}

/// In the largest unit that fits exactly.
pub fn words(seconds: u64) -> String {
    let units = [(86_400, "day"), (3600, "hour"), (60, "minute")];
    let fitting = units.into_iter().find(|(unit, _)| seconds.is_multiple_of(*unit));
    let (unit, name) = fitting.unwrap_or((1, "second"));
    format!("{} {name}{}", seconds / unit, if seconds == unit { "" } else { "s" })
}
