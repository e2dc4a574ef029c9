//! Signed refusal events, made before any clock starts.

use std::sync::Arc;

use rayon::prelude::*;
use tallylog_evidence::refusal::{ContentHash, Event, InputType};
use tallylog_scrapi::{Algorithm, SigningKey, Statement};

const ISSUERS: usize = 8;

pub struct Corpus {
    pub issuers: Vec<(String, Arc<SigningKey>)>,
}

impl Corpus {
    pub fn new() -> Self {
        Self::of_issuers(ISSUERS)
    }

    pub fn of_issuers(count: usize) -> Self {
        let key = || Arc::new(SigningKey::generate(Algorithm::Es256).unwrap().randomized());
        Self {
            issuers: (0..count)
                .map(|number| (format!("urn:example:service-{number}"), key()))
                .collect(),
        }
    }

    /// `count` new logged forms, rounded down to whole pairs of an attempt and its outcome.
    pub fn sign(&self, count: usize) -> Vec<Vec<u8>> {
        let logged = |statement: Statement| statement.logged().to_vec();
        (0..count / 2)
            .into_par_iter()
            .flat_map_iter(|number| self.pair(number).map(logged))
            .collect()
    }

    /// Of twenty requests, three are refused and one fails.
    pub fn pair(&self, number: usize) -> [Statement; 2] {
        let (issuer, key) = &self.issuers[number % self.issuers.len()];
        let content = ContentHash::sha256(&number.to_be_bytes());
        let attempt =
            Event::attempt(issuer, &content, InputType::Text).claim("model-id", "model-1");
        let attempt = attempt.claim("policy-id", "policy-1").build().unwrap();
        let outcome = match number / self.issuers.len() % 20 {
            0 => attempt.error().claim("error-code", "TIMEOUT"),
            1..=3 => attempt.deny().claim("risk-category", "OTHER").claim("risk-score", 0.93),
            _ => attempt.generate().claim("output-hash", content.to_string()),
        };
        [attempt, outcome.build().unwrap()].map(|event| event.sign(&**key).unwrap())
    }
}
