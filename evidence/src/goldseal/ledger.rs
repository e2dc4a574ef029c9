//! The rules of korg-ledger@v1: the hash chain, the causal graph, signatures and anchors.

use std::collections::HashMap;

use aws_lc_rs::hmac;
use serde_json::Value;
use tallylog_scrapi::{Algorithm, Hash, Jwk, sha256};

use super::canonical;
use crate::json::{self, Object};

const GENESIS: Hash = [0; 32];

/// One or more events, each of which has canonical bytes.
pub struct Ledger<'a> {
    pub events: Vec<Event<'a>>,
}

pub struct Event<'a> {
    pub members: &'a Object,
    pub seq_id: Option<i64>,
    position: usize,
    /// What its hash and its signature are over.
    preimage: Vec<u8>,
}

impl<'a> Ledger<'a> {
    pub fn new(events: &'a [Value]) -> Result<Self, String> {
        if events.is_empty() {
            return Err("there are no events".into());
        }
        let event = |(at, value): (usize, &'a Value)| {
            let position = at + 1;
            let members =
                value.as_object().ok_or_else(|| format!("event {position} is not an object"))?;
            let preimage = canonical::without(members, &["entry_hash", "event_sig"])
                .map_err(|why| format!("event {position}: {why}"))?;
            Ok(Event { members, seq_id: value["seq_id"].as_i64(), position, preimage })
        };
        Ok(Self { events: events.iter().enumerate().map(event).collect::<Result<_, String>>()? })
    }

    pub fn last(&self) -> &Event<'a> {
        &self.events[self.events.len() - 1]
    }

    pub fn check_chain(&self, hmac_key: Option<&[u8]>) -> Result<String, String> {
        let key = hmac_key.map(|key| hmac::Key::new(hmac::HMAC_SHA256, key));
        let mut previous = hex::encode(GENESIS);
        for event in &self.events {
            let Some(recorded) = json::text(event.members, "entry_hash") else {
                return Err(format!("{event} is not chained: it has no entry_hash"));
            };
            if json::text(event.members, "prev_hash") != Some(&previous) {
                return Err(format!(
                    "{event}: broken link; an event was inserted, deleted or moved"
                ));
            }
            previous = match &key {
                Some(key) => hex::encode(hmac::sign(key, &event.preimage)),
                None => hex::encode(sha256(&event.preimage)),
            };
            if previous != recorded {
                let or = match (event.position, &key) {
                    (1, None) => ", or this is an HMAC chain",
                    (1, Some(_)) => ", or the HMAC key is wrong",
                    _ => "",
                };
                return Err(format!("{event}: content tampered{or}"));
            }
        }
        let keyed = if key.is_some() { " under the HMAC key" } else { "" };
        Ok(format!("{} event(s) are hash-chained{keyed}", self.events.len()))
    }

    pub fn check_dag(&self) -> Result<String, String> {
        let by_id = self.by_id();
        for event in &self.events {
            if event.seq_id.is_some_and(|id| by_id[&id].position != event.position) {
                return Err(format!("{event} is a duplicate: seq_ids must be unique"));
            }
            match event.members.get("triggered_by").and_then(Value::as_i64) {
                Some(cause) if !by_id.contains_key(&cause) => {
                    return Err(format!(
                        "{event} is triggered by seq {cause}, which does not exist"
                    ));
                }
                Some(cause) if event.seq_id.is_some_and(|id| cause >= id) => {
                    return Err(format!(
                        "{event} is triggered by seq {cause}, which is not earlier"
                    ));
                }
                _ => {}
            }
        }
        Ok("seq_ids are unique, and every cause is earlier than its effect".into())
    }

    pub fn check_tip(&self, tip: Option<&Value>) -> Result<String, String> {
        match json::hex(tip) {
            Some(tip) if Some(tip) == self.last().hash() => Ok(hex::encode(tip)),
            _ => Err(format!("tip is {}, not the last event's entry_hash", json::shown(tip))),
        }
    }

    /// Every event must be signed by one of `keys`.
    pub fn check_signatures(&self, keys: &[Jwk]) -> Result<String, String> {
        for event in &self.events {
            let signature: [u8; 64] = json::hex(event.members.get("event_sig"))
                .ok_or_else(|| format!("{event} has no event_sig, though a key is pinned"))?;
            let signed =
                |jwk: &&Jwk| jwk.key.verifies(Algorithm::EdDsa, &event.preimage, &signature);
            let signers: Vec<_> = keys.iter().filter(signed).collect();
            if signers.is_empty() || !signers.iter().all(|jwk| jwk.is_usable()) {
                return Err(format!("{event} is not signed by a pinned key that is in force"));
            }
        }
        Ok("every event is signed by a pinned key".into())
    }

    pub fn check_anchors(&self, anchors: &[Value]) -> Result<String, String> {
        let by_id = self.by_id();
        for (number, anchor) in (1..).zip(anchors) {
            let Some(event) = anchor["seq_id"].as_i64().and_then(|id| by_id.get(&id)) else {
                let id = json::shown(anchor.get("seq_id"));
                return Err(format!("anchor {number} names no event: its seq_id is {id}"));
            };
            if event.hash().is_none() || json::hex(anchor.get("entry_hash")) != event.hash() {
                return Err(format!("anchor {number} does not have the entry_hash of {event}"));
            }
        }
        Ok(format!(
            "{} anchor(s) match the chain; what they point to was not fetched",
            anchors.len()
        ))
    }

    /// The first event with each id.
    pub fn by_id(&self) -> HashMap<i64, &Event<'a>> {
        self.events.iter().rev().filter_map(|event| Some((event.seq_id?, event))).collect()
    }
}

impl Event<'_> {
    /// The hash that it claims.
    pub fn hash(&self) -> Option<Hash> {
        json::hex(self.members.get("entry_hash"))
    }
}

impl std::fmt::Display for Event<'_> {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self.seq_id {
            Some(id) => write!(f, "seq {id}"),
            None => write!(f, "event {}", self.position),
        }
    }
}
