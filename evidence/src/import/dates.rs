//! Ordinary spellings of a time, as RFC 3339.

use ciborium::Value;
use jiff::civil::Date;

use crate::refusal::{Encoding, Timestamp};

/// With punctuation as spaces and no weekday. Those with the day or the month first in digits are
/// left out, since nothing tells which it is.
const DATES: [&str; 5] = ["%Y %m %d", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// Rewrites a `timestamp` claim in a form that the draft allows in this encoding.
pub(super) fn respell(claim: &mut Value, encoding: Encoding) -> Result<(), String> {
    let value = match &*claim {
        Value::Text(text) => number(text).map_or_else(|| rfc3339(text).map(Value::Text), Ok)?,
        other => other.clone(),
    };
    *claim = match (encoding, value) {
        (Encoding::Cbor, text @ Value::Text(_)) => Value::Tag(0, text.into()),
        (Encoding::Cbor, float @ Value::Float(_)) => Value::Tag(1, float.into()),
        (_, value) => value,
    };
    Ok(())
}

/// Whole Unix seconds, or a time with a zone, as RFC 3339.
pub(super) fn moment(text: &str) -> Result<String, String> {
    let Some(seconds) = number(text).and_then(|number| number.as_integer()?.try_into().ok()) else {
        return rfc3339(text);
    };
    let moment = jiff::Timestamp::from_second(seconds);
    moment.map(|moment| moment.to_string()).map_err(|_| "is too large; give Unix seconds".into())
}

/// Nine digits or more, and not fourteen, so that `20260110` is never taken for a day in 1970.
fn number(text: &str) -> Option<Value> {
    let digits = text.bytes().take_while(u8::is_ascii_digit).count();
    let is_epoch = digits >= 9 && digits != 14;
    is_epoch.then(|| serde_json::from_str(text).ok()).flatten()
}

/// A time with a zone, in any ordinary spelling, as RFC 3339.
fn rfc3339(text: &str) -> Result<String, String> {
    if text.parse::<Timestamp>().is_ok() {
        return Ok(text.to_owned());
    }
    if let Ok(moment) = text.parse::<jiff::Timestamp>() {
        return Ok(format!("{moment:.*}", if text.contains(['.', ',']) { 9 } else { 0 }));
    }
    let unknown = || {
        "is not a date with a time of day and a zone; write it as 2026-01-29T14:03:45Z".to_owned()
    };
    let text = text.replace(['\u{a0}', '\u{202f}'], " ").to_ascii_lowercase();
    // JavaScript adds the zone's name in parentheses.
    let text = text.split('(').next().unwrap_or_default();
    let colon = text.find(':').ok_or_else(unknown)?;
    let before = text[..colon].trim_end_matches(|c: char| c.is_ascii_digit());
    let rest = &text[before.len()..];
    let after = rest.trim_start_matches(|c: char| c.is_ascii_digit() || ":.,".contains(c));
    let clock = &rest[..rest.len() - after.len()];
    let mut words: Vec<&str> = after.split_whitespace().collect();
    let half = words.first().copied().filter(|word| matches!(*word, "am" | "pm"));
    words.drain(..usize::from(half.is_some()));
    // date(1) puts the year last.
    let year = words.pop_if(|word| word.len() == 4 && word.bytes().all(|b| b.is_ascii_digit()));
    let day = date(&format!("{} {}", before.trim_end_matches('t'), year.unwrap_or_default()))?;
    Ok(format!(
        "{}T{}{}",
        day.ok_or_else(unknown)?,
        time(clock, half).ok_or_else(unknown)?,
        zone(&words)?
    ))
}

fn date(text: &str) -> Result<Option<Date>, String> {
    let is_word = |word: &&str| {
        !word.is_empty() && *word != "at" && !WEEKDAYS.iter().any(|day| word.starts_with(day))
    };
    let words: Vec<&str> = text.split([' ', ',', '-', '/', '.']).filter(is_word).collect();
    let all_digits = words.iter().all(|word| word.bytes().all(|byte| byte.is_ascii_digit()));
    if all_digits && words.len() == 3 && words[0].len() <= 2 {
        return Err(
            "could have the day or the month first; put the year first, as in 2026-01-29".into()
        );
    }
    let plain = words.join(" ");
    let mut dates = DATES.iter().filter_map(|format| Date::strptime(format, &plain).ok());
    Ok(dates.find(|date| date.year() >= 1000))
}

fn time(clock: &str, half: Option<&str>) -> Option<String> {
    let (hour, rest) = clock.trim_end_matches(',').split_once(':')?;
    let hour = match (hour.parse::<u8>().ok()?, half) {
        (hour, None) => hour,
        (hour @ 1..=12, Some(half)) => hour % 12 + if half == "pm" { 12 } else { 0 },
        _ => return None,
    };
    let seconds = if rest.contains(':') { "" } else { ":00" };
    Some(format!("{hour:02}:{}{seconds}", rest.replace(',', ".")))
}

fn zone(words: &[&str]) -> Result<String, String> {
    let offset = |word: &str| {
        let word = word.trim_start_matches("utc").trim_start_matches("gmt");
        let Some(digits) = word.strip_prefix(['+', '-']) else {
            return matches!(word, "" | "z").then(|| "Z".to_owned());
        };
        let (hours, minutes) = match digits.split_once(':') {
            Some(parts) => parts,
            None if digits.len() == 4 => digits.split_at_checked(2)?,
            None => (digits, "00"),
        };
        Some(format!("{}{:02}:{minutes}", &word[..1], hours.parse::<u8>().ok()?))
    };
    let offset = match words {
        [] => return Err("has no time zone; end it with Z or an offset such as +01:00".into()),
        // Go writes the zone's name after its offset.
        [first, name]
            if first.starts_with(['+', '-']) && name.bytes().all(|b| b.is_ascii_alphabetic()) =>
        {
            offset(first)
        }
        words => offset(&words.concat()),
    };
    offset.ok_or_else(|| {
        "has a zone that could mean several offsets; use Z, UTC or an offset such as +01:00".into()
    })
}
