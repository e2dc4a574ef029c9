//! Reading heads, entries and the policy.

use tallylog_evidence::audit::attempts_named;
use tallylog_evidence::refusal::EventId;
use tallylog_scrapi::{EntryId, Hash, Policy, Receipt, SignedHead, Statement, VerifiedHead, cbor};

use crate::endpoint::{LARGE, SMALL};
use crate::{Client, Entry, Error};

/// The most bytes of policy history that a log can make this client hold.
const MAX_POLICY_BYTES: usize = 256 << 20;
/// The most entries about one attempt that are looked at.
pub(crate) const MAX_FOUND: usize = 1000;

impl Client {
    /// The newest head.
    ///
    /// # Errors
    /// Here and below: if the log cannot be reached, refuses, or gives what does not verify.
    pub async fn head(&self) -> Result<VerifiedHead, Error> {
        self.fetch_head("sth").await
    }

    /// A head from `time` or before, in Unix seconds; `None` if the log says that it is younger.
    /// That it is the newest such head is the log's word.
    ///
    /// # Errors
    /// Also if the head is from a later time.
    pub async fn head_at(&self, time: u64) -> Result<Option<VerifiedHead>, Error> {
        match self.fetch_head(&format!("sth?at={time}")).await {
            Ok(head) if head.claims().time > time => {
                Err(Error::unexpected("a later head than was asked for"))
            }
            Err(error) if error.status() == Some(404) => Ok(None),
            head => head.map(Some),
        }
    }

    /// A head that covers entry `index`. That it is the first, and so gives the entry's
    /// registration time, is the log's word.
    ///
    /// # Errors
    /// Also if the head does not cover the entry.
    pub async fn head_covering(&self, index: u64) -> Result<VerifiedHead, Error> {
        let head = self.fetch_head(&format!("sth?covering={index}")).await?;
        if head.claims().size <= index {
            return Err(Error::unexpected(format!("the head does not cover entry {index}")));
        }
        Ok(head)
    }

    /// The newest head, proved to extend the tree of `size` entries that has `root`.
    ///
    /// # Errors
    /// Also if the log does not prove that.
    pub async fn head_extending(&self, size: u64, root: &Hash) -> Result<VerifiedHead, Error> {
        self.consistency(size, root, &format!("consistency?first={size}")).await
    }

    /// Has the log prove that `head` extends the tree of `size` entries that has `root`.
    ///
    /// # Errors
    /// Also if it does not prove that.
    pub async fn prove_extends(
        &self,
        head: &VerifiedHead,
        size: u64,
        root: &Hash,
    ) -> Result<(), Error> {
        let claims = head.claims();
        let proved = if size >= claims.size {
            (size, *root)
        } else {
            let path = format!("consistency?first={size}&second={}", claims.size);
            let proved = self.consistency(size, root, &path).await?;
            (proved.claims().size, proved.claims().root)
        };
        if proved != (claims.size, claims.root) {
            let message =
                format!("the head of size {} does not extend the tree of size {size}", claims.size);
            return Err(Error::unexpected(message));
        }
        Ok(())
    }

    /// An entry, with a receipt under the newest head.
    ///
    /// # Errors
    /// Also if it is another entry than `id`.
    pub async fn entry(&self, id: EntryId) -> Result<Entry, Error> {
        self.fetch_entry(id, "", None).await
    }

    /// An entry, with a receipt under `head`.
    ///
    /// # Errors
    /// Also if it is another entry than `id`, or under another tree.
    pub async fn entry_under(&self, id: EntryId, head: &VerifiedHead) -> Result<Entry, Error> {
        let entry =
            self.fetch_entry(id, &format!("?size={}", head.claims().size), Some(head)).await?;
        head.includes(&entry.statement, entry.inclusion.index, &entry.inclusion.path)?;
        Ok(entry)
    }

    /// The first `limit` entries that the log says have this subject. Each is verified, but only an
    /// audit can show that there are no others.
    ///
    /// # Errors
    /// Also if one has another subject, or they are out of order.
    pub async fn entries_about(&self, subject: &str, limit: usize) -> Result<Vec<Entry>, Error> {
        let fits = |statement: &Statement| statement.subject() == Some(subject);
        self.search("statements?subject", subject, limit, fits).await
    }

    /// The first 1,000 entries that the log says are about this attempt, of any issuer and under any
    /// subject: its events, and whatever else names it. Each is verified, but only an audit can
    /// show that there are no others.
    ///
    /// # Errors
    /// Also if one is about something else. A log of version 1 refuses with the status 404.
    pub async fn entries_of_attempt(&self, attempt: &EventId) -> Result<Vec<Entry>, Error> {
        let fits = |statement: &Statement| {
            statement.subject().is_some_and(|subject| EventId::of_subject(subject) == *attempt)
                || attempts_named(statement).contains(attempt)
        };
        self.search("attempts?id", &attempt.to_string(), MAX_FOUND, fits).await
    }

    /// Up to `count` logged forms from `start`; the log may give fewer. They are **not verified**:
    /// recompute the root over them, as the audit does.
    ///
    /// # Errors
    /// Also if the log gives more than `count`.
    pub async fn unverified_statements(
        &self,
        start: u64,
        count: usize,
    ) -> Result<Vec<Vec<u8>>, Error> {
        let page = self.page(&format!("statements?start={start}&count={count}")).await?;
        if page.len() > count {
            return Err(Error::unexpected(format!(
                "{} statements where {count} were asked for",
                page.len()
            )));
        }
        Ok(page)
    }

    /// The whole policy history under `head`, and the transparent statements that prove it.
    ///
    /// # Errors
    /// Also if the log leaves a policy statement out.
    pub async fn policy(&self, head: &VerifiedHead) -> Result<(Policy, Vec<Statement>), Error> {
        let size = head.claims().size;
        let mut statements = Vec::new();
        let mut held = 0;
        loop {
            let page = self.page(&format!("policy?size={size}&start={}", statements.len())).await?;
            if page.is_empty() {
                return Ok((Policy::proven(&self.trust(), head, &statements)?, statements));
            }
            for bytes in page {
                held += bytes.len();
                if held > MAX_POLICY_BYTES || statements.len() as u64 > head.claims().policy_entry {
                    return Err(Error::unexpected("the policy history does not end"));
                }
                statements.push(Statement::parse(&bytes)?);
            }
        }
    }

    /// The next of the log's heads with a size above `start` and up to `end`, one for each second.
    pub(crate) async fn unverified_heads(
        &self,
        mut start: u64,
        end: u64,
    ) -> Result<Vec<SignedHead>, Error> {
        let page = self.page(&format!("heads?start={start}&end={end}&count=1000")).await?;
        let read = |bytes: Vec<u8>| {
            let head = SignedHead::parse(&bytes)?;
            let size = head.claims().size;
            if size <= std::mem::replace(&mut start, size) || size > end {
                return Err(Error::unexpected("it lists its heads out of order"));
            }
            Ok(head)
        };
        page.into_iter().map(read).collect()
    }

    async fn search(
        &self,
        route: &str,
        value: &str,
        limit: usize,
        fits: impl Fn(&Statement) -> bool,
    ) -> Result<Vec<Entry>, Error> {
        let value: String = url::form_urlencoded::byte_serialize(value.as_bytes()).collect();
        let (mut entries, mut start) = (Vec::new(), 0);
        while entries.len() < limit {
            let count = limit - entries.len();
            let page = self.page(&format!("{route}={value}&start={start}&count={count}")).await?;
            if page.is_empty() {
                break;
            }
            for bytes in page.iter().take(count) {
                let entry = self.entry(EntryId::Digest(tallylog_scrapi::sha256(bytes))).await?;
                if !fits(&entry.statement) || entry.inclusion.index < start {
                    return Err(Error::unexpected(
                        "an entry has another subject, or is out of order",
                    ));
                }
                start = entry.inclusion.index + 1;
                entries.push(entry);
            }
        }
        Ok(entries)
    }

    async fn fetch_head(&self, path: &str) -> Result<VerifiedHead, Error> {
        self.verify_head(SignedHead::parse(&self.endpoint.get(path, SMALL).await?)?)
    }

    async fn consistency(&self, size: u64, root: &Hash, path: &str) -> Result<VerifiedHead, Error> {
        let receipt = Receipt::parse(&self.endpoint.get(path, SMALL).await?)?;
        let head = self.trust().verify_consistency(size, root, &receipt)?;
        self.learn(&head)?;
        Ok(head)
    }

    async fn fetch_entry(
        &self,
        id: EntryId,
        query: &str,
        known: Option<&VerifiedHead>,
    ) -> Result<Entry, Error> {
        let bytes = self.endpoint.get(&format!("entries/{id}/statement{query}"), LARGE).await?;
        let statement = Statement::parse(&bytes)?;
        let receipt = statement.receipts().last().cloned();
        let receipt = receipt.ok_or_else(|| Error::unexpected("the statement has no receipt"))?;
        let entry = self.verify_entry(statement, receipt, known)?;
        if id != EntryId::Index(entry.inclusion.index)
            && id != EntryId::Digest(*entry.statement.digest())
        {
            return Err(Error::unexpected(format!("it is another entry than {id}")));
        }
        Ok(entry)
    }

    pub(crate) async fn page(&self, path: &str) -> Result<Vec<Vec<u8>>, Error> {
        Ok(cbor::parse_byte_strings(
            &self.endpoint.get(path, LARGE).await?,
            "the page of statements",
        )?)
    }
}
