//! Writing and reading the part of a pack that differs when it holds one issuer's entries only.

use std::collections::{BTreeMap, HashMap};
use std::io::{BufReader, Read, Seek, Write};
use std::sync::Arc;

use serde_json::json;
use tallylog_evidence::audit::Scope;
use tallylog_evidence::{Status, Verdict};
use tallylog_merkle::Frontier;
use tallylog_scrapi::issuers::{IssuerProof, ProvenIssuer, Vouch};
use tallylog_scrapi::text::quoted;
use tallylog_scrapi::{Error as Cause, Hash, PublicKey, Statement, Trust, VerifiedHead, cbor};

use super::archive::{Archive, Summed, Writer, byte_string};
use super::format::*;
use crate::audit::dating::before_window;
use crate::audit::head::Chosen;
use crate::audit::options::Options;
use crate::audit::report::{Range, Report};
use crate::audit::scoped::{CheckedPage, Page, PageChecker, Run, Served, vouchers};
use crate::audit::spill::new_audit;
use crate::{Client, Error};

const MAX_VOUCHES: usize = 64;

impl Client {
    /// Adds the files about the issuer, and gives the report and the manifest without its files.
    pub(super) async fn pack_issuer(
        &self,
        pack: &mut Writer<impl Write + Seek>,
        chosen: &mut Chosen,
        options: &Options,
    ) -> Result<(Report, Manifest), Error> {
        let (opening, run, summary) = self.audit_issuer(&chosen.head, options, false).await?;
        chosen.head = opening.head.clone();
        let report =
            chosen.scoped_report(&opening.issuer, run.excerpt().start, options, summary)?;
        pack.add(HEAD, &opening.head.to_bytes())?;
        pack.add(POLICY, &[])?;
        pack.add(KEYS, self.trust().to_json().as_bytes())?;
        pack.add(ISSUER, &one_spelling(&json!(opening.proof)))?;

        let scope = stored_scope(&options.scope);
        let (mut checker, mut audit) = (
            opening.checker(&scope),
            new_audit(scope.clone(), run.excerpt(), opening.issuer.notices()),
        );
        checker.reads_out = true;
        // An archive is written one file at a time.
        let mut others = [READABLE, PLACES, CHAINS].map(|name| (name, tempfile::tempfile()));
        let mut statements = pack.start(STATEMENTS)?;
        let take = |_: &Run, page: CheckedPage| {
            statements
                .write_all(&cbor::byte_strings(page.statements.iter().map(Served::logged)))?;
            let chains = page.statements.iter().filter_map(Served::statement);
            let chains = chains.filter(|one| !one.unprotected_chain().is_empty());
            let chains = cbor::byte_strings(chains.map(|one| one.without_receipts().to_bytes()));
            let parts =
                [page.lines.into_bytes(), cbor::byte_strings([page.places, page.path]), chains];
            for ((_, file), part) in others.iter_mut().zip(parts) {
                file.as_mut()
                    .map_err(|cause| std::io::Error::from(cause.kind()))?
                    .write_all(&part)?;
            }
            page.observations.iter().for_each(|observation| audit.add(observation.for_version_1()));
            Ok(())
        };
        self.read_issuer(checker, &mut Run::new(opening.frontier.clone()), options, take).await?;
        let listed = statements.listed(STATEMENTS);
        pack.files.push(listed);
        let [(_, readable), proofs @ ..] = others;
        pack.add_readable(readable?)?;
        for (name, file) in proofs {
            pack.add_file(name, file?)?;
        }
        pack.add(HEADS, &[])?;
        let range = Range { start: opening.frontier.size(), end: opening.issuer.count() };
        let result = audit.summary(run.overdue(&opening.head, &scope));
        pack.add_result(&result_json(&scope, range, &result))?;
        let mut vouches = self.vouches().await?;
        vouches.retain(|vouch| vouch.agrees_with(opening.head.claims()) == Some(true));
        if !vouches.is_empty() {
            pack.add(
                VOUCHES,
                &cbor::byte_strings(vouches.iter().take(MAX_VOUCHES).map(Vouch::bytes)),
            )?;
        }
        Ok((report, Manifest::new(scope, range, &opening.frontier, true)))
    }
}

/// The issuer as the pack proves it.
pub fn issuer(
    archive: &mut Archive<impl Read + Seek>,
    manifest: &Manifest,
    trust: &Trust,
    head: &VerifiedHead,
) -> Result<Arc<ProvenIssuer>, String> {
    let bytes = archive.read(ISSUER)?;
    let proof = serde_json::from_slice::<IssuerProof>(&bytes).ok();
    let proof = proof.filter(|proof| one_spelling(&json!(proof)) == bytes);
    let proof =
        proof.ok_or_else(|| format!("{ISSUER} is no issuer's proof in its one spelling"))?;
    let issuer = proof.verify(trust, head).map_err(|cause| cause.to_string())?;
    if manifest.scope.issuer.as_deref() != Some(issuer.name()) || !archive.read(POLICY)?.is_empty()
    {
        return Err("its policy is not that of the issuer in its scope alone".into());
    }
    let listed =
        Trust::parse(&archive.read(KEYS)?).ok().filter(|own| own.origin() == trust.origin());
    if !listed.is_some_and(|own| issuer.has_keys_of(&own)) {
        return Err(format!("{KEYS} does not list the log's keys"));
    }
    Ok(Arc::new(issuer))
}

/// Checks the run of entries, and audits it for the manifest's scope and for `scope`.
pub fn judge(
    archive: &mut Archive<impl Read + Seek>,
    manifest: &Manifest,
    (head, issuer): (&VerifiedHead, &Arc<ProvenIssuer>),
    scope: &Scope,
) -> Result<Judged, String> {
    let (pages, mut chains) = (archive.read(PLACES)?, HashMap::new());
    archive.each_item(CHAINS, |bytes| {
        chains.insert(*Statement::parse(bytes)?.digest(), bytes.to_vec());
        Ok(())
    })?;
    let hashes = manifest.frontier.iter().map(|hash| hash.0).collect();
    let frontier =
        Frontier::new(manifest.range.start, hashes).map_err(|cause| cause.to_string())?;
    if manifest.range.end != issuer.count() || !archive.read(HEADS)?.is_empty() {
        return Err(
            "the range must run to the issuer's last entry, and have no earlier heads".into()
        );
    }
    let mut checker = PageChecker::new(head.clone(), issuer.clone(), scope);
    checker.reads_out = true;
    let (mut run, mut readable, mut audits) = (Run::new(frontier), Summed::new(()), None);
    let new = |run: &Run| {
        [&manifest.scope, scope].map(|own| new_audit(own.clone(), run.excerpt(), issuer.notices()))
    };
    archive.stream(STATEMENTS, |file| {
        let (mut file, mut pages) = (BufReader::with_capacity(1 << 16, file), pages.as_slice());
        while let Some(places) = byte_string(&mut pages)? {
            let path = byte_string(&mut pages)?.ok_or("a page has no joint path")?;
            let statements = page_statements(&mut file, Page::count(&places), &chains)?;
            let page = checker.check(Page { places, path, statements })?;
            if let Some(entry) = page.uncertified(issuer) {
                return Err(format!(
                    "the pack does not show that entry {entry} had a valid certificate; only an \
                     audit of the log can tell whose fault that is"
                ));
            }
            run.add(&page)?;
            readable.add(page.lines.as_bytes());
            let [stored, asked] = audits.get_or_insert_with(|| new(&run));
            for observation in page.observations {
                stored.add(observation.for_version_1());
                asked.add(observation);
            }
        }
        byte_string(&mut file)?.map_or(Ok(()), |_| Err("it goes on after the range".into()))
    })?;
    run.finish(issuer)?;
    run.starts_by(before_window(&manifest.scope))?;
    let [stored, asked] = audits.unwrap_or_else(|| new(&run));
    let result = stored.summary(run.overdue(head, &manifest.scope));
    let others = (scope.issuer != manifest.scope.issuer).then(|| {
        format!("it holds only the entries of {}; name that with --issuer", quoted(issuer.name()))
    });
    Ok(Judged {
        readable: readable.listed(READABLE),
        result: result_json(&manifest.scope, manifest.range, &result),
        summary: asked.summary(run.overdue(head, scope)),
        unanswerable: others.or(run.starts_by(before_window(scope)).err()),
        believes_dates: false,
        start: run.excerpt().start,
        roots: BTreeMap::from([(head.claims().size, Some(head.claims().root))]),
    })
}

/// Returns the kids of `keys` if each has vouched for the head.
pub fn index(
    archive: &mut Archive<impl Read + Seek>,
    head: &VerifiedHead,
    keys: &[PublicKey],
    verdict: &mut Verdict,
) -> Result<Vec<String>, String> {
    let mut vouches = Vec::new();
    if archive.listed(VOUCHES).is_some() {
        archive.each_item(VOUCHES, |bytes| {
            vouches.push(Vouch::parse(bytes)?);
            let too_many = || Cause::Malformed(format!("it has more than {MAX_VOUCHES} vouches"));
            (vouches.len() <= MAX_VOUCHES).then_some(()).ok_or_else(too_many)
        })?;
    }
    let kids = vouchers(&vouches, head, keys)?;
    let (status, detail) = match (keys, &kids[..]) {
        ([], _) => {
            (Status::NotChecked, "the issuer's tree is the log's word; --vouched-by asks for more")
        }
        (_, []) => {
            (Status::Undetermined, "not every monitor that you named has vouched for this head")
        }
        _ => {
            (Status::Passed, "each monitor that you named computed the same trees from every entry")
        }
    };
    verdict.record("index", status, detail);
    Ok(kids)
}

fn page_statements(
    file: &mut dyn Read,
    count: usize,
    chains: &HashMap<Hash, Vec<u8>>,
) -> Result<Vec<Vec<u8>>, String> {
    let (mut statements, mut total) = (Vec::new(), 0);
    for _ in 0..count {
        let bytes = byte_string(file)?.ok_or("it ends before the range does")?;
        total += bytes.len() as u64;
        let is_logged_form = || Statement::parse(&bytes).is_ok_and(|one| one.logged() == bytes);
        if total > 256 * MIB || !(bytes.len() == size_of::<Hash>() || is_logged_form()) {
            return Err("a statement is not in the logged form, or its page is past 256 MiB".into());
        }
        let chained = (!chains.is_empty()).then(|| chains.get(&tallylog_scrapi::sha256(&bytes)));
        statements.push(chained.flatten().cloned().unwrap_or(bytes));
    }
    Ok(statements)
}
