//! The forged log's issuers' trees, and the lies that it can tell with them.

use std::collections::HashMap;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::json;
use tallylog_merkle::{Frontier, Hash, Plan};
use tallylog_scrapi::issuers::{IssuerTrees, issuer_leaf};
use tallylog_scrapi::{Error, Statement, cbor};

use super::forged::{ACME, Book, ORIGIN};

/// Where the log keeps a second leaf for `ACME`.
const TWIN: &str = "urn:acme, again";

#[derive(Default)]
pub struct Trees {
    /// The entry that `ACME`'s tree lacks.
    pub left_out: Option<u64>,
    /// Whether it also keeps a tree with all but that entry under a second leaf, and shows that one.
    pub shows_twin: bool,
    /// A statement that stands in `ACME`'s tree in place of that entry.
    pub planted: Option<Vec<u8>>,
    pub vouches: Vec<Vec<u8>>,
}

impl Book {
    /// For a head over all entries, signed at `time`.
    pub fn issuers_root(&self, time: u64) -> Option<Hash> {
        self.trees.as_ref().map(|_| self.issuer_trees(self.entries.len() as u64, time).root())
    }

    pub fn answer_about_issuers(
        &mut self,
        path: &str,
        query: &HashMap<String, String>,
        body: &[u8],
    ) -> Option<Vec<u8>> {
        let trees = self.trees.as_mut()?;
        if path == "/vouches" {
            trees.vouches.extend((!body.is_empty()).then(|| body.to_vec()));
            return Some(cbor::byte_strings(&trees.vouches));
        }
        let (asked, number) =
            (query.get("issuer")?, |name: &str| query.get(name)?.parse::<u64>().ok());
        let name = if trees.shows_twin && asked == ACME { TWIN } else { asked };
        let size = number("size")?;
        let mut own = self.filed(size, 0);
        own.retain(|(owner, ..)| owner == name);
        let joint = |indexes: &[u64]| self.path(&Plan::joint(indexes, size).unwrap());
        if path == "/issuers/entries" {
            // Short pages, so that every audit takes several.
            let page: Vec<_> = own.iter().skip(number("start")? as usize).take(3).collect();
            let places = page.iter().flat_map(|(_, index, time, _)| [*index, *time]);
            let path = joint(&Vec::from_iter(page.iter().map(|filed| filed.1))).concat();
            let parts = [places.flat_map(u64::to_be_bytes).collect(), path];
            return Some(cbor::byte_strings(
                parts.into_iter().chain(page.iter().map(|f| self.served(f.1, f.3.to_bytes()))),
            ));
        }
        let proof =
            self.issuer_trees(size, 0).prove(name, &self.policy, |at| Ok::<_, Error>(joint(at)));
        let mut proof = json!(proof.unwrap()?);
        proof["issuer"] = asked.as_str().into();
        let early = own.iter().filter(|filed| Some(filed.2) <= number("by")).count();
        let mut tree = Frontier::default();
        for (_, index, time, statement) in &own[..early.saturating_sub(1)] {
            tree.push(issuer_leaf(*index, *time, statement.digest()));
        }
        let head = self.heads.iter().rfind(|head| head.claims().size == size)?.to_bytes();
        let frontier: Vec<_> = tree.hashes().iter().map(hex::encode).collect();
        let head = BASE64_STANDARD.encode(head);
        Some(
            json!({ "head": head, "proof": proof, "start": tree.size(), "frontier": frontier })
                .to_string()
                .into(),
        )
    }

    fn issuer_trees(&self, size: u64, now: u64) -> IssuerTrees {
        let mut trees = IssuerTrees::new(ORIGIN);
        for (index, statement) in self.policy.statements().filter(|(index, _)| *index < size) {
            trees.add_policy(index, statement).unwrap();
        }
        for (owner, index, time, statement) in self.filed(size, now) {
            trees.tree(&IssuerTrees::key(ORIGIN, &owner)).push(issuer_leaf(
                index,
                time,
                statement.digest(),
            ));
        }
        trees
    }

    /// Each leaf's owner, index, time and statement. Entries that no head covers yet are dated `now`.
    fn filed(&self, size: u64, now: u64) -> Vec<(String, u64, u64, Statement)> {
        let (lies, mut filed) = (self.trees.as_ref().unwrap(), Vec::new());
        for index in (1..size).filter(|index| self.policy.statement_at(*index).is_none()) {
            let covering = self.heads.iter().find(|head| head.claims().size > index);
            let time = covering.map_or(now, |head| head.claims().time);
            let is_hidden = lies.left_out == Some(index);
            let bytes = lies
                .planted
                .as_ref()
                .filter(|_| is_hidden)
                .unwrap_or(&self.entries[index as usize]);
            let Ok(statement) = Statement::parse(bytes) else { continue };
            let owner = statement.issuer().unwrap().to_owned();
            if lies.shows_twin && !is_hidden && owner == ACME {
                filed.push((TWIN.to_owned(), index, time, statement.clone()));
            }
            if !is_hidden || lies.shows_twin || lies.planted.is_some() {
                filed.push((owner, index, time, statement));
            }
        }
        filed
    }
}
