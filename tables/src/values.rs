//! Numbers, truth values and outcomes, as people write them.

use tallylog_evidence::refusal::Kind;

/// What exports write where there is no value.
const NOTHING: [&str; 8] = ["-", "n/a", "#n/a", "na", "nan", "none", "null", "\\n"];
const YES: [&str; 10] = ["true", "yes", "y", "t", "1", "wahr", "ja", "vrai", "oui", "verdadero"];
const NO: [&str; 10] = ["false", "no", "n", "f", "0", "falsch", "nein", "faux", "non", "falso"];

/// Words such as "blocked" or "ok" are left out: only the user knows what they stand for.
const OUTCOMES: [(Kind, &[&str]); 3] = [
    (Kind::Deny, &["deny", "denied", "refuse", "refused", "refusal"]),
    (Kind::Generate, &["generate", "generated", "answered"]),
    (Kind::Error, &["error"]),
];

pub fn is_nothing(text: &str) -> bool {
    NOTHING.iter().any(|word| word.eq_ignore_ascii_case(text))
}

/// `word` is folded.
pub fn outcome(word: &str) -> Option<Kind> {
    OUTCOMES.iter().find(|(_, words)| words.contains(&word)).map(|(kind, _)| *kind)
}

/// A score is at most 1, so a comma in it cannot be a separator of thousands.
pub fn score(text: &str) -> Result<f64, &'static str> {
    let number = match text.strip_suffix('%') {
        Some(percent) => format!("{}e-2", percent.trim_end()),
        None => text.to_owned(),
    };
    let score = number.replace(',', ".").parse().ok().filter(|score| (0.0..=1.0).contains(score));
    score.ok_or("is no number from 0 to 1, such as 0.85, 0,85 or 85%")
}

pub fn truth(text: &str) -> Result<bool, &'static str> {
    let is_in = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(text));
    if is_in(&YES) || is_in(&NO) { Ok(is_in(&YES)) } else { Err("is neither true nor false") }
}

/// Whether it is a long number that a spreadsheet has cut down to something like `1.23457E+17`.
pub fn is_rounded(text: &str) -> bool {
    text.contains("E+") && text.replace(',', ".").parse::<f64>().is_ok()
}
