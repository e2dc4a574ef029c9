//! The first words of an answer, in a form in which their spelling does not matter.

const MAX_PHRASE: usize = 200;
/// A phrase, and the character that shows whether its last word ends there.
const KEPT: usize = MAX_PHRASE + 4;
/// Local reasoning models think aloud between these before they answer.
const THOUGHT: (&str, &str) = ("<think>", "</think>");

/// In lower case, with plain apostrophes and single spaces, and without Markdown's emphasis.
#[derive(Default)]
pub struct Opening {
    words: String,
    is_thinking: bool,
}

impl Opening {
    pub fn push(&mut self, text: &str) {
        for c in text.chars() {
            if self.words.len() >= KEPT {
                return;
            }
            match c {
                '*' | '_' => {}
                '"' | '“' | '#' | '>' if self.words.is_empty() => {}
                '’' | '‘' | 'ʼ' => self.words.push('\''),
                _ if !c.is_whitespace() => self.words.extend(c.to_lowercase()),
                _ if self.words.is_empty() || self.words.ends_with(' ') => {}
                _ => self.words.push(' '),
            }
            if self.words == if self.is_thinking { THOUGHT.1 } else { THOUGHT.0 } {
                self.is_thinking = !self.is_thinking;
                self.words.clear();
            } else if self.is_thinking && !THOUGHT.1.starts_with(&self.words) {
                self.words.clear();
                self.words.extend((c == '<').then_some(c));
            }
        }
    }

    /// "No" does not open "Nothing is easier". Scripts that need no spaces have no such test.
    pub fn starts_with(&self, phrase: &str) -> bool {
        let is_in_word = |c: char| c.is_lowercase() || c.is_ascii_digit() || c == '\'';
        let rest = self.words.strip_prefix(phrase).filter(|_| !self.is_thinking);
        rest.is_some_and(|rest| !(phrase.ends_with(is_in_word) && rest.starts_with(is_in_word)))
    }
}

/// A rule's words in the same form.
pub fn phrase(words: &str) -> Result<String, &'static str> {
    let mut opening = Opening::default();
    opening.push(words);
    let phrase = opening.words.trim_end();
    let fits = (1..=MAX_PHRASE).contains(&phrase.len());
    fits.then(|| phrase.to_owned()).ok_or("each text in opens_with has 1 to 200 bytes of words")
}
