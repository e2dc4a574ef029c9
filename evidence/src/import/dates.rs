//! Ordinary spellings of a time, as RFC 3339.

use ciborium::Value;
use jiff::civil::Date;

use crate::refusal::{Encoding, Timestamp};

/// With punctuation as spaces and no weekday. Those with the day or the month first in digits are
/// left out, since nothing tells which it is.
const DATES: [&str; 5] = ["%Y %m %d", "%d %B %Y", "%d %b %Y", "%B %d %Y", "%b %d %Y"];
const WEEKDAYS: [&str; 7] = ["mon", "tue", "wed", "thu", "fri", "sat", "sun"];

/// March 1973. A smaller number is a year, a date or a spreadsheet's count of days.
const LEAST_SECONDS: f64 = 1e8;

/// Rewrites a `timestamp` claim in a form that the draft allows in this encoding.
pub(super) fn respell(claim: &mut Value, encoding: Encoding) -> Result<(), String> {
    let value = match &*claim {
        Value::Text(text) => number(text).map_or_else(|| rfc3339(text).map(Value::Text), Ok)?,
        other => other.clone(),
    };
    let seconds = value.as_float().or(value.as_integer().map(|whole| i128::from(whole) as f64));
    if let Some(problem) = seconds.and_then(not_unix_seconds) {
        return Err(problem);
    }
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
    if let Some(problem) = not_unix_seconds(seconds as f64) {
        return Err(problem);
    }
    let moment = jiff::Timestamp::from_second(seconds);
    let too_large = |_| "is too large; is it in milliseconds? Give Unix seconds".into();
    moment.map(|moment| moment.to_string()).map_err(too_large)
}

/// The same, or a date, which stands for its first moment in UTC. So does 0 for 1970.
pub(super) fn moment_or_date(text: &str) -> Result<String, String> {
    let is_number = text.bytes().all(|byte| byte.is_ascii_digit());
    let day = match text {
        "0" => Date::new(1970, 1, 1).ok(),
        _ if is_number => Date::strptime("%Y%m%d", text).ok().filter(|_| text.len() == 8),
        _ if text.contains(':') => None,
        _ => date(&text.to_ascii_lowercase())?,
    };
    match day {
        Some(day) => Ok(format!("{day}T00:00:00Z")),
        None if text.contains(':') || is_number && text.len() > 4 => moment(text),
        None => moment(text).map_err(|_| {
            "is no whole date or time; write it as 2026-01-29 or 2026-01-29T14:03:45Z".into()
        }),
    }
}

fn number(text: &str) -> Option<Value> {
    serde_json::from_str(text).ok().filter(|value: &Value| value.is_integer() || value.is_float())
}

/// Why a number cannot be meant as Unix seconds.
fn not_unix_seconds(number: f64) -> Option<String> {
    // As in 20261103, 202611031405 and 20261103140345.
    let is_date = [1.0, 1e4, 1e6].iter().any(|scale| (1.97e7..2.2e7).contains(&(number / scale)));
    let seems = match number {
        _ if is_date => "looks like a date in digits, which has no time zone",
        20_000.0..80_000.0 => "looks like a spreadsheet's count of days, which has no time zone",
        ..LEAST_SECONDS => "would be before March 1973 as Unix seconds",
        _ => return None,
    };
    Some(format!("{seems}; write it as 2026-01-29T14:03:45Z"))
}

/// A time with a zone, in any ordinary spelling, as RFC 3339.
fn rfc3339(text: &str) -> Result<String, String> {
    if text.parse::<Timestamp>().is_ok() {
        return Ok(text.to_owned());
    }
    if let Ok(moment) = text.parse::<jiff::Timestamp>() {
        // A time covers its last digit, so none is added.
        let fraction = text.split_once(['.', ',']).unwrap_or_default().1;
        let decimals = fraction.bytes().take_while(u8::is_ascii_digit).count();
        return Ok(format!("{moment:.decimals$}"));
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
