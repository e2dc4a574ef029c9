//! Registering statements and bare payloads.

use std::collections::VecDeque;
use std::time::Duration;

use tallylog_scrapi::{BatchResult, Registration, Statement, VerifiedHead, cbor, media_type};

use crate::endpoint::{LARGE, SMALL, backoff};
use crate::{Client, Entry, Error};

/// Within a default server's limits. A server with lower ones answers 413, and the batch is halved.
const BATCH_ITEMS: usize = 1000;
const BATCH_BYTES: usize = 4 << 20;

#[derive(Clone, Copy)]
enum Item<'a> {
    Signed(&'a Statement),
    Bare(&'a [u8]),
}

type Results = Vec<Result<Entry, Error>>;

impl Client {
    /// Registers a statement with any SCRAPI service, and verifies its receipt.
    ///
    /// # Errors
    /// If the log refuses, cannot be reached, or gives a receipt that does not verify.
    pub async fn register(&self, statement: &Statement) -> Result<Entry, Error> {
        let body = Item::Signed(statement).bytes();
        let response = self.endpoint.post("entries", media_type::COSE, body, SMALL).await?;
        let receipt = self.endpoint.await_receipt(response).await?;
        self.verify_entry(statement.clone(), receipt, None)
    }

    /// Registers many statements in few requests, and gives a result for each, in order. Once the
    /// log cannot be reached, the rest fail with that error and are not sent.
    pub async fn register_all(&self, statements: &[Statement]) -> Vec<Result<Entry, Error>> {
        self.register_items(&statements.iter().map(Item::Signed).collect::<Vec<_>>()).await
    }

    /// Has the log wrap bare refusal events, Gold Seals or CertNode receipts, in JSON or CBOR. The
    /// endpoint needs an issuer's token. Results are as for [`Client::register_all`].
    pub async fn register_bare(&self, payloads: &[impl AsRef<[u8]>]) -> Vec<Result<Entry, Error>> {
        let items: Vec<_> = payloads.iter().map(|payload| Item::Bare(payload.as_ref())).collect();
        self.register_items(&items).await
    }

    async fn register_items(&self, items: &[Item<'_>]) -> Results {
        let mut results = Vec::with_capacity(items.len());
        let mut batches = batches(items);
        while let Some(batch) = batches.pop_front() {
            match self.register_batch(batch).await {
                Ok(answered) => results.extend(answered),
                Err(error) if error.status() == Some(413) && batch.len() > 1 => {
                    let (first, second) = batch.split_at(batch.len() / 2);
                    batches.push_front(second);
                    batches.push_front(first);
                }
                Err(error) if error.is_transient() => {
                    results.resize(items.len(), Err(error));
                    break;
                }
                Err(error) => results.extend(batch.iter().map(|_| Err(error.clone()))),
            }
        }
        results
    }

    /// Sends the items that were told to come back later again, for as long as any gets through.
    async fn register_batch(&self, items: &[Item<'_>]) -> Result<Results, Error> {
        let (mut results, mut pause) = self.post_batch(items).await?;
        let (mut tries, mut waited_for) = (0, items.len());
        loop {
            let is_waiting = |at: &usize| results[*at].as_ref().is_err_and(Error::is_transient);
            let waiting: Vec<usize> = (0..results.len()).filter(is_waiting).collect();
            if waiting.len() < waited_for {
                (tries, waited_for) = (0, waiting.len());
            }
            if waiting.is_empty() || tries == self.endpoint.retries() {
                return Ok(results);
            }
            tokio::time::sleep(pause.max(backoff(tries))).await;
            tries += 1;
            let again: Vec<_> = waiting.iter().map(|at| items[*at]).collect();
            let Ok((answers, next_pause)) = self.post_batch(&again).await else {
                return Ok(results);
            };
            waiting.into_iter().zip(answers).for_each(|(at, answer)| results[at] = answer);
            pause = next_pause;
        }
    }

    async fn post_batch(&self, items: &[Item<'_>]) -> Result<(Results, Duration), Error> {
        let body = cbor::byte_strings(items.iter().map(|item| item.bytes()));
        let response =
            self.endpoint.post("entries/batch", media_type::CBOR_SEQ, body, LARGE).await?;
        if matches!(response.status(), 404 | 405 | 415 | 501) {
            return Ok((self.one_by_one(items).await?, Duration::ZERO));
        }
        let pause = response.pause().unwrap_or_default();
        let answers = BatchResult::parse_all(&response.into_success()?)?;
        if answers.len() != items.len() {
            return Err(Error::unexpected(format!(
                "{} results for {} items",
                answers.len(),
                items.len()
            )));
        }
        let mut known = None;
        let results = items.iter().zip(answers).map(|(item, answer)| {
            let entry = self.accept(*item, answer.0?, known.as_ref())?;
            known.clone_from(&entry.inclusion.head);
            Ok(entry)
        });
        Ok((results.collect(), pause))
    }

    /// For SCRAPI services that have no batch route.
    async fn one_by_one(&self, items: &[Item<'_>]) -> Result<Results, Error> {
        let mut results: Results = Vec::with_capacity(items.len());
        for item in items {
            let Item::Signed(statement) = item else {
                return Err(Error::Setup(format!(
                    "{} is not a log that wraps payloads",
                    self.endpoint
                )));
            };
            match self.register(statement).await {
                Err(error) if error.is_transient() => {
                    results.resize(items.len(), Err(error));
                    break;
                }
                result => results.push(result),
            }
        }
        Ok(results)
    }

    fn accept(
        &self,
        item: Item<'_>,
        answer: Registration,
        known: Option<&VerifiedHead>,
    ) -> Result<Entry, Error> {
        let statement = match item {
            Item::Signed(statement) => statement.clone(),
            Item::Bare(payload) => {
                let wrapped = Statement::parse(&answer.statement.unwrap_or_default())?;
                if wrapped.payload() != payload {
                    return Err(Error::unexpected("the log wrapped another payload than was sent"));
                }
                wrapped
            }
        };
        self.verify_entry(statement, answer.receipt, known)
    }
}

impl Item<'_> {
    /// Other logs' receipts are not sent: a log that hashes what it is given would include them.
    fn bytes(self) -> Vec<u8> {
        match self {
            Self::Signed(statement) if statement.receipts().is_empty() => statement.to_bytes(),
            Self::Signed(statement) => statement.without_receipts().to_bytes(),
            Self::Bare(payload) => payload.to_vec(),
        }
    }

    fn size(self) -> usize {
        match self {
            Self::Signed(statement) => statement.logged().len(),
            Self::Bare(payload) => payload.len(),
        }
    }
}

fn batches<'a, 'b>(mut items: &'a [Item<'b>]) -> VecDeque<&'a [Item<'b>]> {
    let mut batches = VecDeque::new();
    while !items.is_empty() {
        let mut bytes = 0;
        let fitting = items.iter().take(BATCH_ITEMS).take_while(|item| {
            bytes += item.size();
            bytes <= BATCH_BYTES
        });
        let (batch, rest) = items.split_at(fitting.count().max(1));
        batches.push_back(batch);
        items = rest;
    }
    batches
}
