//! A pack's entries, tied to its head and dated by its earlier heads.

use std::collections::BTreeMap;
use std::io::{BufReader, Read, Seek};

use tallylog_evidence::audit::{Excerpt, Observation, Scope};
use tallylog_merkle::Frontier;
use tallylog_scrapi::{Error, Hash, Policy, Statement, Trust, VerifiedHead};

use super::archive::{Archive, Summed, byte_string};
use super::format::*;
use super::question::Question;
use crate::audit::check::Checker;
use crate::audit::dating::{Dates, before_window, is_disowned};
use crate::audit::forgotten::unannounced;
use crate::audit::proven;
use crate::audit::report::Range;
use crate::audit::spill::new_audit;

const PAGE_ITEMS: usize = 4096;
const PAGE_BYTES: usize = 16 << 20;
/// A pack of the first release starts five minutes before its window, and has no head there.
const BELIEVED_SECONDS: u64 = 600;

pub struct Entries<'a> {
    policy: &'a Policy,
    range: Range,
    /// The tree before the range.
    frontier: Frontier,
    dates: Dates,
    /// Whether the pack says that it has the heads at its window's ends.
    is_dated: bool,
    /// The roots that the pack's heads give.
    signed: BTreeMap<u64, Hash>,
    /// The roots that the entries give, at the sizes that something is compared with.
    computed: BTreeMap<u64, Option<Hash>>,
}

impl<'a> Entries<'a> {
    /// Reads the earlier heads and the chains, and checks that the range may start where it does.
    pub fn open(
        archive: &mut Archive<impl Read + Seek>,
        manifest: &Manifest,
        trust: &Trust,
        head: &VerifiedHead,
        policy: &'a Policy,
    ) -> Result<Self, String> {
        let range @ Range { start, end } = manifest.range;
        if end != head.claims().size || start >= end {
            return Err("the range must hold an entry, and run to the head".into());
        }
        let (mut dates, mut is_dated) = (Dates::new(head), false);
        let mut signed = BTreeMap::from([(end, head.claims().root)]);
        archive.each_item(HEADS, |bytes| {
            let earlier = proven::earlier_head(trust, bytes, head)?;
            let claims = earlier.claims();
            if *signed.entry(claims.size).or_insert(claims.root) != claims.root {
                return Err(Error::Untrusted(format!("two heads of size {} differ", claims.size)));
            }
            is_dated = earlier == *head;
            if !is_disowned(&earlier, policy) {
                dates.add(earlier);
            }
            Ok(())
        })?;
        archive.each_item(CHAINS, |bytes| {
            let statement = Statement::parse(bytes)?;
            dates.chains.insert(*statement.digest(), statement);
            Ok(())
        })?;
        let hashes = manifest.frontier.iter().map(|hash| hash.0).collect();
        let frontier = Frontier::new(start, hashes).map_err(|cause| cause.to_string())?;
        let computed = signed.keys().map(|size| (*size, None)).collect();
        let entries = Self { policy, range, frontier, dates, is_dated, signed, computed };
        entries.cannot_answer(&manifest.scope).map_or(Ok(entries), Err)
    }

    /// Reads the entries, and audits them for the manifest's scope and for the question's `scope`.
    pub fn judge(
        mut self,
        archive: &mut Archive<impl Read + Seek>,
        (manifest, head): (&Manifest, &VerifiedHead),
        (question, scope): (&Question, &Scope),
    ) -> Result<Judged, String> {
        self.computed.extend(question.known.iter().map(|known| (known.claims().size, None)));
        let excerpt = self.excerpt(question);
        let notices = self.policy.notices();
        let new = |scope: &Scope| new_audit(scope.clone(), excerpt, notices);
        let (mut stored, mut asked) = (new(&manifest.scope), new(scope));
        // Another choice of issuer means other signatures to check, and so a second pass.
        let is_one_pass = scope.issuer == manifest.scope.issuer;
        let checked = if is_one_pass { scope } else { &manifest.scope };
        let pass = self.read(archive, checked, |observation| {
            stored.add(observation.for_version_1());
            if is_one_pass {
                asked.add(observation);
            }
        });
        let readable = pass.flatten()?;
        let mut unanswerable = self.cannot_answer(scope);
        if !is_one_pass {
            let pass = self.read(archive, scope, |observation| asked.add(observation));
            if let Err(uncertified) = pass? {
                (unanswerable, asked) = (Some(uncertified), new(scope));
            }
        }
        let result = stored.summary(overdue(&self.dates, head, &manifest.scope));
        Ok(Judged {
            readable,
            result: result_json(&manifest.scope, self.range, &result),
            summary: asked.summary(overdue(&self.dates, head, scope)),
            unanswerable,
            believes_dates: excerpt.believed_seconds > 0,
            start: self.range.start,
            roots: self.computed,
        })
    }

    /// Why the range may lack events of that window.
    fn cannot_answer(&self, scope: &Scope) -> Option<String> {
        let start = self.range.start;
        (self.dates.size_at(before_window(scope)).unwrap_or(0) < start).then(|| {
            format!("nothing shows that the {start} entries before the range precede the window")
        })
    }

    fn excerpt(&self, question: &Question) -> Excerpt {
        let mut excerpt = excerpt(self.range.start, &self.dates);
        if !self.is_dated && !question.selects() {
            excerpt.believed_seconds = BELIEVED_SECONDS;
        }
        excerpt
    }

    /// Gives `take` each entry as checked for `scope`, and returns what the readable copy must be.
    /// The inner error names an entry whose certificate the pack does not bear out.
    fn read(
        &mut self,
        archive: &mut Archive<impl Read + Seek>,
        scope: &Scope,
        mut take: impl FnMut(Observation),
    ) -> Result<Result<Listed, String>, String> {
        let mut checker = Checker::new(self.policy.clone(), scope);
        checker.reads_out = true;
        let (mut frontier, end) = (self.frontier.clone(), self.range.end);
        let mut note_root = |frontier: &Frontier| {
            self.computed.entry(frontier.size()).and_modify(|root| *root = Some(frontier.root()));
        };
        note_root(&frontier);
        let (mut readable, mut uncertified, mut missing) = (Summed::new(()), None, None);
        archive.stream(STATEMENTS, |file| {
            let mut file = BufReader::with_capacity(1 << 16, file);
            while frontier.size() < end {
                let page = page(&mut file, frontier.size(), end)?;
                let page = checker.finish(checker.examine(frontier.size(), page), &self.dates);
                // The pack's maker supplies chains and dates, and could make an honest entry fail.
                if page.uncertified.is_some() {
                    uncertified = page.uncertified;
                    return Ok(());
                }
                missing = missing.or(page.unannounced);
                for leaf in page.leaves {
                    frontier.push(leaf);
                    note_root(&frontier);
                }
                readable.add(page.lines.as_bytes());
                page.observations.into_iter().for_each(&mut take);
            }
            byte_string(&mut file)?.map_or(Ok(()), |_| Err("it goes on after the range".into()))
        })?;
        if let Some((entry, cause)) = uncertified {
            return Ok(Err(format!(
                "the pack does not show that entry {entry} had a valid certificate ({cause}); only \
                 an audit of the log can tell whose fault that is"
            )));
        }
        let differs = |(size, root): &(&u64, &Hash)| self.computed[*size] != Some(**root);
        match self.signed.iter().rfind(differs) {
            None => Ok(Ok(readable.listed(READABLE))),
            Some(_) if let Some(entry) = missing => Err(unannounced(entry)),
            Some((size, _)) if *size == end => Err("the entries do not lead to the signed root: \
                 some were changed, left out or moved"
                .into()),
            Some((size, _)) => Err(format!("the earlier head of size {size} is not of this range")),
        }
    }
}

fn page(file: &mut dyn Read, start: u64, end: u64) -> Result<Vec<Vec<u8>>, String> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    for entry in (start..end).take(PAGE_ITEMS) {
        let statement =
            byte_string(file)?.ok_or_else(|| format!("it ends before entry {entry}"))?;
        bytes += statement.len();
        page.push(statement);
        if bytes >= PAGE_BYTES {
            break;
        }
    }
    Ok(page)
}
