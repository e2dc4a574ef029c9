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
