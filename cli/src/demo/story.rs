//! How the demo is told.

use crate::output::Output;

/// Prints the story as it goes, or keeps it for the one JSON object.
pub struct Story {
    out: Output,
    pub steps: Vec<(&'static str, Vec<String>)>,
}

impl Story {
    pub fn new(out: Output) -> Self {
        Self { out, steps: Vec::new() }
    }

    pub fn step(&mut self, title: &'static str) {
        self.steps.push((title, Vec::new()));
        if !self.out.json {
            say!("{}{}. {title}", if self.steps.len() > 1 { "\n" } else { "" }, self.steps.len());
        }
    }

    pub fn tell(&mut self, line: impl Into<String>) {
        let line = line.into();
        if !self.out.json {
            say!("   {line}");
        }
        if let Some((_, lines)) = self.steps.last_mut() {
            lines.push(line);
        }
    }
}
