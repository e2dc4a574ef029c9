//! The verdict on a token by itself.

use std::io::{self, Read};

use super::signer_info::hash_named;
use super::token::digest_of;
use super::{Token, TsaRoots};
use crate::{Status, Verdict};

impl Token {
    /// Checks the token by itself, and that it is for `content`. The verdict is valid only with
    /// that content and a trusted authority.
    ///
    /// # Errors
    /// If `content` cannot be read.
    pub fn verify(&self, roots: &TsaRoots, content: Option<impl Read>) -> io::Result<Verdict> {
        let mut verdict = Verdict::new("rfc3161_token");
        let standing = roots.judge(self);
        verdict.record("rfc3161", standing.status(), standing.describe(self.time()));
        let hash = hash_named(self.info.imprint_algorithm);
        let digest = content.zip(hash).map(|(content, hash)| digest_of(hash, content));
        let (status, detail) = match digest.transpose()? {
            Some(digest) if digest == self.info.imprint => {
                (Status::Passed, "the token is for this content")
            }
            Some(_) => (Status::Failed, "the token is for other content"),
            None if hash.is_some() => (Status::NotChecked, "the content was not given"),
            None => (Status::Undetermined, "the imprint's hash is not SHA-256, -384 or -512"),
        };
        verdict.record("rfc3161_imprint", status, detail);
        if standing.status() == Status::Passed {
            verdict.set_fact("gen_time", self.time().to_string());
        }
        if (standing.status(), status) != (Status::Passed, Status::Passed) {
            verdict.withhold();
        }
        verdict.does_not_prove("That the authority's certificate was never revoked.");
        Ok(verdict)
    }
}
