//! The registration policy, replayed from the statements on the log.

use std::collections::HashMap;
use std::sync::Arc;

use rpds::{RedBlackTreeMapSync as Map, VectorSync};

use crate::error::malformed;
use crate::policy_change::{Link, check_operator};
use crate::text::quoted;
use crate::{
    ClockReset, Error, Hash, Issuer, LogKeys, Notice, Notices, PolicyChange, Proof, PublicKey,
    Receipt, Role, ScopedAuditor, Signer, Statement, Trust, VerifiedHead, token, x509,
};

/// Every policy that a log has had, each in force from the index after its statement.
///
/// The server admits statements and auditors recheck them through the same [`Policy::authorize`].
/// A clone shares what it has with the original, so a change costs little however many came before.
#[derive(Debug, Clone)]
pub struct Policy {
    origin: String,
    statements: VectorSync<(u64, Statement)>,
    log: History<Arc<LogKeys>>,
    issuers: Map<String, History<Option<Arc<Issuer>>>>,
    tokens: Map<Hash, String>,
    auditors: Map<String, Hash>,
    scoped_auditors: Map<String, ScopedAuditor>,
    clock_resets: History<ClockReset>,
    notices: Arc<Notices>,
    /// The verifier's own keys, which may know of revocations that came after these statements.
    pinned: Option<LogKeys>,
}

/// Values by the index of the statement that set them.
type History<T> = Vec<(u64, T)>;

/// Proof that a statement passed [`Policy::authorize`].
#[derive(Debug, Clone, Copy)]
pub struct Authorized<'a> {
    statement: &'a Statement,
    name: &'a str,
    issuer: &'a Issuer,
    authority: Authority,
}

/// Whose signature a statement bears.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Authority {
    /// One of the issuer's keys.
    IssuerKey,
    /// A certificate under one of the issuer's roots.
    Certificate,
    /// The log's gateway key: the operator's word that the issuer sent the payload.
    Gateway,
}

impl Policy {
    /// The policy after entry 0. That statement vouches only for itself; a verifier starts from
    /// [`Policy::proven`] instead.
    ///
    /// # Errors
    /// If it is not a first policy, signed by the operator key that it lists.
    pub fn first(statement: &Statement) -> Result<Self, Error> {
        let is_first = Link::read(statement)?.follows(0, None);
        let change = PolicyChange::read(statement)?;
        let Some(keys) = change.log.as_ref().filter(|_| is_first) else {
            return Err(malformed!(
                "the first policy must have sequence 0 and list the log's keys"
            ));
        };
        let origin = statement.required_claims()?.0;
        check_operator(statement, origin, keys)?;
        let mut policy = Self::empty(origin);
        policy.record(0, statement, change)?;
        Ok(policy)
    }

    /// The whole policy history under `head`, from its transparent statements in order.
    ///
    /// # Errors
    /// If one has no proof under `head`, one is missing, or the log's keys in them are not those
    /// that `trust` pins.
    pub fn proven(
        trust: &Trust,
        head: &VerifiedHead,
        statements: &[Statement],
    ) -> Result<Self, Error> {
        let mut policy: Option<Self> = None;
        for statement in statements {
            let index = proven_index(statement, head)?;
            match &mut policy {
                Some(policy) => policy.apply(index, statement)?,
                None if index == 0 => policy = Some(Self::first(statement)?),
                None => break,
            }
        }
        let newest = head.claims().policy_entry;
        let mut policy = policy.filter(|policy| policy.newest().0 == newest).ok_or_else(|| {
            Error::Untrusted(format!(
                "the policy history is not whole: it must run from entry 0 to entry {newest}"
            ))
        })?;
        policy.pin(&trust.following(head)?)?;
        Ok(policy)
    }

    /// Takes in the policy statement at `index`.
    ///
    /// # Errors
    /// If the operator did not sign it, or it is not a valid change that follows the newest. The
    /// policy is then as it was.
    pub fn apply(&mut self, index: u64, statement: &Statement) -> Result<(), Error> {
        check_operator(statement, &self.origin, self.log_keys())?;
        let (newest_index, newest) = self.newest();
        let follows = Link::read(statement)?.follows(self.sequence() + 1, Some(newest.digest()));
        if !follows || index <= newest_index {
            return Err(Error::StalePolicy(format!(
                "the change does not follow the newest policy, which is entry {newest_index}; \
                 read the policy and make the change again"
            )));
        }
        let change = PolicyChange::read(statement)?;
        if let Some(next) = &change.log {
            self.log_keys().check_successor(next)?;
        }
        self.record(index, statement, change)
    }

    /// Checks that the policy in force at `index` allows `statement`. `time` is its registration
    /// time, which matters only if it [names a certificate](Statement::names_certificate).
    ///
    /// # Errors
    /// If a required header is missing, the issuer is not listed, or the signature is not its.
    pub fn authorize<'a>(
        &'a self,
        statement: &'a Statement,
        index: u64,
        time: u64,
    ) -> Result<Authorized<'a>, Error> {
        let (name, _) = statement.required_claims()?;
        if statement.is_policy() {
            return Err(Error::Untrusted(
                "a policy statement that is not in the policy's chain".into(),
            ));
        }
        let issuer = self.issuer_at(name, index).ok_or_else(|| {
            Error::Untrusted(format!(
                "issuer {} is not in the log's policy; the operator adds it with `tallylog issuer add`",
                quoted(name)
            ))
        })?;
        let authority = self.authority(statement, name, issuer, index, time)?;
        Ok(Authorized { statement, name, issuer, authority })
    }

    /// The name of the log.
    pub fn origin(&self) -> &str {
        &self.origin
    }

    /// The sequence number of the newest statement.
    pub fn sequence(&self) -> u64 {
        self.statements.len() as u64 - 1
    }

    /// The newest statement and its index.
    pub fn newest(&self) -> (u64, &Statement) {
        let (index, statement) = &self.statements[self.statements.len() - 1];
        (*index, statement)
    }

    /// Every statement with its index, oldest first.
    pub fn statements(&self) -> impl Iterator<Item = (u64, &Statement)> {
        self.statements.iter().map(|(index, statement)| (*index, statement))
    }

    /// The policy statement at `index`, if there is one.
    pub fn statement_at(&self, index: u64) -> Option<&Statement> {
        let (at, statement) = self.statements.get(self.count_before(index))?;
        (*at == index).then_some(statement)
    }

    /// The log's keys now.
    pub fn log_keys(&self) -> &LogKeys {
        &self.log[self.log.len() - 1].1
    }

    /// The issuers now, by name.
    pub fn issuers(&self) -> impl Iterator<Item = (&str, &Issuer)> {
        self.issuers.keys().filter_map(|name| Some((name.as_str(), self.issuer(name)?)))
    }

    /// Every issuer that the policy's statements name, also those that were removed.
    pub fn named_issuers(&self) -> impl Iterator<Item = &str> {
        self.issuers.keys().map(String::as_str)
    }

    /// Whether `name` is among those.
    pub fn has_named(&self, name: &str) -> bool {
        self.issuers.contains_key(name)
    }

    /// An issuer as it is now.
    pub fn issuer(&self, name: &str) -> Option<&Issuer> {
        self.issuer_at(name, u64::MAX)
    }

    /// An issuer as it was for the entry at `index`.
    pub fn issuer_at(&self, name: &str, index: u64) -> Option<&Issuer> {
        in_force(self.issuers.get(name)?, index)?.as_deref()
    }

    /// The issuer whose bearer token this is now.
    pub fn issuer_of_token(&self, token: &str) -> Option<&str> {
        self.tokens.get(&token::hash(token)).map(String::as_str)
    }

    /// The names of the auditors now.
    pub fn auditors(&self) -> impl Iterator<Item = &str> {
        self.auditors.keys().map(String::as_str)
    }

    /// The auditor whose bearer token this is now.
    pub fn auditor_of_token(&self, token: &str) -> Option<&str> {
        let hash = token::hash(token);
        self.auditors.iter().find(|(_, known)| **known == hash).map(|(name, _)| name.as_str())
    }

    /// The auditors who may read only some issuers, by name. [`Policy::auditors`] has the others.
    pub fn scoped_auditors(&self) -> impl Iterator<Item = (&str, &ScopedAuditor)> {
        self.scoped_auditors.iter().map(|(name, auditor)| (name.as_str(), auditor))
    }

    /// Each time that the log's clock was set back, with the index of that entry, oldest first.
    pub fn clock_resets(&self) -> &[(u64, ClockReset)] {
        &self.clock_resets
    }

    /// What the operator has announced about forgetting.
    pub fn notices(&self) -> &Arc<Notices> {
        &self.notices
    }

    /// The statements that lead any earlier trust file to the log's keys now: each that replaced
    /// the operator key, and the newest that changed any key.
    pub fn key_changes(&self) -> Arc<[Vec<u8>]> {
        let changes = self.log.windows(2).enumerate().filter(|(position, pair)| {
            position + 2 == self.log.len()
                || pair[0].1.active(Role::Operator) != pair[1].1.active(Role::Operator)
        });
        changes
            .filter_map(|(_, pair)| Some(self.statement_at(pair[1].0)?.logged().to_vec()))
            .collect()
    }

    /// The trust file that pins the log's keys now.
    pub fn trust(&self) -> Trust {
        let changed_at = self.log[self.log.len() - 1].0;
        Trust::new(&self.origin, self.log_keys().clone(), self.count_before(changed_at) as u64)
    }

    /// How many of the statements come before entry `index`.
    fn count_before(&self, index: u64) -> usize {
        let (mut low, mut high) = (0, self.statements.len());
        while low < high {
            let middle = low.midpoint(high);
            (low, high) =
                if self.statements[middle].0 < index { (middle + 1, high) } else { (low, middle) };
        }
        low
    }

    fn empty(origin: &str) -> Self {
        Self {
            origin: origin.to_owned(),
            statements: VectorSync::new_sync(),
            log: Vec::new(),
            issuers: Map::new_sync(),
            tokens: Map::new_sync(),
            auditors: Map::new_sync(),
            scoped_auditors: Map::new_sync(),
            clock_resets: Vec::new(),
            notices: Arc::default(),
            pinned: None,
        }
    }

    /// Enough to authorize one issuer's entries. It has no statements, so it has no newest one.
    pub(crate) fn of_one_issuer(
        origin: &str,
        keys: &LogKeys,
        name: &str,
        history: impl Iterator<Item = (u64, Option<Issuer>)>,
        clock_resets: History<ClockReset>,
    ) -> Self {
        let mut policy = Self { clock_resets, ..Self::empty(origin) };
        policy.log.push((0, Arc::new(keys.clone())));
        let history = history.map(|(index, issuer)| (index, issuer.map(Arc::new)));
        policy.issuers.insert_mut(name.to_owned(), history.collect());
        policy
    }

    fn authority(
        &self,
        statement: &Statement,
        name: &str,
        issuer: &Issuer,
        index: u64,
        time: u64,
    ) -> Result<Authority, Error> {
        let is_named = |kid: &str| statement.kid() == Some(kid.as_bytes());
        let gateway = if self.statements.is_empty() {
            let key = statement.kid().and_then(|kid| self.log_keys().find(kid));
            key.filter(|key| key.role == Role::Gateway).map(|key| &key.jwk.key)
        } else {
            in_force(&self.log, index).map(|keys| keys.active(Role::Gateway))
        };
        if let Some(gateway) = gateway.filter(|key| is_named(key.kid()))
            && !issuer.tokens.is_empty()
            && statement.is_signed_by(gateway)
        {
            if self.is_revoked(gateway) {
                let kid = gateway.kid();
                return Err(Error::Untrusted(format!(
                    "wrapped by gateway key {kid}, since revoked"
                )));
            }
            return Ok(Authority::Gateway);
        }
        let is_revoked = |key| issuer.keys.iter().any(|jwk| !jwk.is_usable() && &jwk.key == key);
        let usable = issuer.keys.iter().filter(|jwk| !is_revoked(&jwk.key));
        let named = usable.clone().filter(|jwk| is_named(&jwk.kid));
        let others = usable.clone().filter(|jwk| !is_named(&jwk.kid));
        if named.chain(others).any(|jwk| statement.is_signed_by(&jwk.key)) {
            return Ok(Authority::IssuerKey);
        }
        if statement.names_certificate() && !issuer.x509_roots.is_empty() {
            x509::authorize(statement, name, &issuer.x509_roots, time)?;
            return Ok(Authority::Certificate);
        }
        let advice = x509::advice_if_self_signed(statement);
        if let Some(mismatch) = statement.algorithm().mismatch(usable.clone().map(|jwk| &jwk.key)) {
            let name = quoted(name);
            return Err(Error::Signature(format!("{mismatch} for issuer {name}{advice}")));
        }
        let no_root = if statement.names_certificate() { ", and it has no X.509 root" } else { "" };
        Err(Error::Signature(format!(
            "the {} signature does not verify under any of the {} key(s) that the policy lists for \
             issuer {}{no_root}{advice}",
            statement.algorithm(),
            usable.count(),
            quoted(name)
        )))
    }

    fn is_revoked(&self, key: &PublicKey) -> bool {
        let mut known = std::iter::once(self.log_keys()).chain(&self.pinned);
        known.any(|keys| keys.find(key.kid().as_bytes()).is_some_and(|key| !key.jwk.is_usable()))
    }

    /// Ties these self-signed statements to what the verifier pinned, which may be older or newer.
    fn pin(&mut self, trust: &Trust) -> Result<(), Error> {
        let (Some(keys), Some(sequence)) = (trust.log_keys(), trust.policy_sequence()) else {
            return Err(Error::Untrusted(
                "checking a policy needs the log's trust file, not only its receipt key".into(),
            ));
        };
        let then = usize::try_from(sequence).ok().and_then(|at| self.statements.get(at));
        let agrees = match then {
            Some((index, _)) => in_force(&self.log, index + 1).is_some_and(|then| **then == *keys),
            None => self.log_keys().check_successor(keys).is_ok(),
        };
        if !agrees || trust.origin() != Some(&self.origin) {
            return Err(Error::Untrusted(
                "the policy lists other log keys than the trust file".into(),
            ));
        }
        self.pinned = Some(keys.clone());
        Ok(())
    }

    fn record(
        &mut self,
        index: u64,
        statement: &Statement,
        change: PolicyChange,
    ) -> Result<(), Error> {
        if let Some(notice) = change.notice {
            if let Notice::Erased(erasure) = &notice
                && erasure.entries.iter().any(|one| self.statement_at(one.entry).is_some())
            {
                return Err(malformed!("policy statements and notices cannot be erased"));
            }
            Arc::make_mut(&mut self.notices).add(index, notice)?;
        }
        let mut added = HashMap::new();
        for (name, issuer) in &change.issuers {
            for token in issuer.iter().flat_map(|issuer| &issuer.tokens) {
                let kept = self.tokens.get(token).is_some_and(|o| !change.issuers.contains_key(o));
                if added.insert(*token, name.clone()).is_some() || kept {
                    return Err(malformed!("a token of issuer {} is already in use", quoted(name)));
                }
            }
        }
        for (name, issuer) in change.issuers {
            let mut history = self.issuers.get(&name).cloned().unwrap_or_default();
            let before = history.last().and_then(|(_, issuer)| issuer.as_ref());
            for token in before.iter().flat_map(|issuer| &issuer.tokens) {
                self.tokens.remove_mut(token);
            }
            history.push((index, issuer.map(Arc::new)));
            self.issuers.insert_mut(name, history);
        }
        added.into_iter().for_each(|(token, owner)| self.tokens.insert_mut(token, owner));
        for (name, token) in change.auditors {
            self.scoped_auditors.remove_mut(&name);
            self.auditors.remove_mut(&name);
            token.into_iter().for_each(|token| self.auditors.insert_mut(name.clone(), token));
        }
        for (name, auditor) in change.scoped_auditors {
            self.auditors.remove_mut(&name);
            self.scoped_auditors.insert_mut(name, auditor);
        }
        self.clock_resets.extend(change.clock_reset.map(|reset| (index, reset)));
        self.log.extend(change.log.map(|keys| (index, Arc::new(keys))));
        self.statements.push_back_mut((index, statement.without_receipts()));
        Ok(())
    }
}

impl PolicyChange {
    /// Signs this as the change that follows the newest statement of `policy`.
    ///
    /// # Errors
    /// If the signer fails.
    pub fn sign_next(self, policy: &Policy, operator: &dyn Signer) -> Result<Statement, Error> {
        let previous = Some(*policy.newest().1.digest());
        self.sign(policy.origin(), policy.sequence() + 1, previous, operator)
    }
}

impl<'a> Authorized<'a> {
    /// The statement.
    pub fn statement(&self) -> &'a Statement {
        self.statement
    }

    /// The name of its issuer.
    pub fn name(&self) -> &'a str {
        self.name
    }

    /// That issuer, as the policy listed it at the statement's index.
    pub fn issuer(&self) -> &'a Issuer {
        self.issuer
    }

    /// Whose signature it bears.
    pub fn authority(&self) -> Authority {
        self.authority
    }
}

/// The last value set before `index`.
fn in_force<T>(history: &[(u64, T)], index: u64) -> Option<&T> {
    history[..history.partition_point(|(set_at, _)| *set_at < index)].last().map(|(_, value)| value)
}

/// The head is verified already, so a proof that leads to its root needs no signature of its own.
fn proven_index(statement: &Statement, head: &VerifiedHead) -> Result<u64, Error> {
    let proves = |receipt: &Vec<u8>| match Receipt::parse(receipt).ok()?.proof()? {
        Proof::Inclusion { index, path, .. } => {
            head.includes(statement, *index, path).ok().map(|()| *index)
        }
        Proof::Consistency { .. } => None,
    };
    let unproven =
        || Error::Untrusted("a policy statement has no proof under the signed head".into());
    statement.receipts().iter().find_map(proves).ok_or_else(unproven)
}
