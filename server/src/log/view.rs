//! The log's state at one head, and loading it from the store.

use std::sync::Arc;

use tallylog_merkle::{Extension, Frontier};
use tallylog_scrapi::{Policy, PolicyChange, Role, SignedHead, Signer, Statement};
use tallylog_store::{Store, Tip, time};

use crate::Error;
use crate::keyring::Keyring;

/// Everything in it is durable.
#[derive(Clone)]
pub(crate) struct View {
    /// The newest head, with the key changes that verifiers need.
    pub head: SignedHead,
    pub frontier: Frontier,
    pub rules: Arc<Rules>,
    /// [`View::time`] in its stored form, which rises even across a reset.
    pub(super) clock: u64,
    /// The last batch, if this server made it. Its receipts need nothing from the store.
    pub(super) batch: Option<Arc<Extension>>,
}

/// The policy in force, and the signers that it names.
pub(crate) struct Rules {
    pub policy: Policy,
    pub receipt: Arc<dyn Signer>,
    pub gateway: Arc<dyn Signer>,
    /// If so, a signature may take any time, and no async thread may wait for it.
    pub is_gateway_in_module: bool,
    pub key_changes: Arc<[Vec<u8>]>,
}

impl View {
    pub fn size(&self) -> u64 {
        self.frontier.size()
    }

    /// The Unix time that the log has reached. No head may be signed for an earlier one.
    pub fn time(&self) -> u64 {
        time::seconds(self.clock)
    }

    pub(super) fn position(&self) -> (u64, u64, u64, bool) {
        let claims = self.head.claims();
        (self.size(), self.clock, claims.time, claims.issuers_root.is_some())
    }

    /// Reads the state at `tip`, and checks that the log signed it. `known` is an earlier policy.
    pub(super) fn load(
        tip: &Tip,
        store: &dyn Store,
        keyring: &Keyring,
        known: Option<&Arc<Rules>>,
    ) -> Result<Self, Error> {
        let head = SignedHead::parse(&tip.head.signed).map_err(Error::damaged)?;
        let frontier = read_frontier(store, tip.head.size)?;
        let claims = head.claims();
        if (claims.size, claims.root) != (frontier.size(), frontier.root()) {
            return Err(Error::damaged("its tree does not have the root of its newest head"));
        }
        let rules = match known {
            Some(known) if known.policy.newest().0 == claims.policy_entry => known.clone(),
            _ => {
                let policy =
                    read_policy(store, claims.policy_entry, known.map(|rules| &rules.policy))?;
                Arc::new(Rules::new(policy, keyring, known.map(|rules| &**rules))?)
            }
        };
        rules.policy.trust().verify_head(head.clone()).map_err(Error::damaged)?;
        Ok(Self {
            clock: tip.clock.max(rules.stored_time(claims.time)),
            head: head.with_key_changes(rules.key_changes.clone()),
            frontier,
            rules,
            batch: None,
        })
    }

    /// The store's state, if it is past this one.
    ///
    /// # Errors
    /// [`Error::History`] if the store does not hold this state's tree.
    pub(super) fn caught_up(
        &self,
        store: &dyn Store,
        keyring: &Keyring,
    ) -> Result<Option<Self>, Error> {
        let size = self.size();
        let lost = |what: &str| {
            Error::History(format!(
                "the store {what} the signed head of {size} entries, as after a restore from a stale \
                 backup or a failover that lost commits; bring back a copy that has them, or start a new log"
            ))
        };
        let tip =
            store.tip()?.filter(|tip| tip.head.size >= size).ok_or_else(|| lost("is behind"))?;
        if tip.head.size == size && tip.head.root == self.head.claims().root {
            return Ok((tip.clock > self.clock).then(|| Self { clock: tip.clock, ..self.clone() }));
        }
        if tip.head.size == size || read_frontier(store, size)? != self.frontier {
            return Err(lost("has another history than"));
        }
        let next = Self::load(&tip, store, keyring, Some(&self.rules))?;
        Ok(Some(Self { clock: next.clock.max(self.clock), ..next }))
    }
}

impl Rules {
    pub(super) fn stored_time(&self, seconds: u64) -> u64 {
        time::stored(self.policy.clock_resets().len(), seconds)
    }

    /// Loads the keys that `policy` makes active, other than those that `before` has.
    pub(super) fn new(
        policy: Policy,
        keyring: &Keyring,
        before: Option<&Self>,
    ) -> Result<Self, Error> {
        let signer = |role, loaded: Option<&Arc<dyn Signer>>| {
            let key = policy.log_keys().active(role);
            match loaded.filter(|signer| signer.public_key() == key) {
                Some(signer) => Ok(signer.clone()),
                None => keyring.signer(role, key).map_err(Error::Key),
            }
        };
        Ok(Self {
            receipt: signer(Role::Receipt, before.map(|rules| &rules.receipt))?,
            gateway: signer(Role::Gateway, before.map(|rules| &rules.gateway))?,
            is_gateway_in_module: keyring
                .is_in_module(Role::Gateway, policy.log_keys().active(Role::Gateway)),
            key_changes: policy.key_changes(),
            policy,
        })
    }
}

pub(super) fn read_frontier(store: &dyn Store, size: u64) -> Result<Frontier, Error> {
    Frontier::new(size, store.nodes(&Frontier::nodes(size))?).map_err(Error::damaged)
}

/// Each policy statement names the one before it, so this reads no other entry.
pub(crate) fn read_policy(
    store: &dyn Store,
    newest: u64,
    known: Option<&Policy>,
) -> Result<Policy, Error> {
    let broken = |index| Error::damaged(format!("the policy's chain breaks at entry {index}"));
    let mut unread = Vec::new();
    let mut next = Some(newest);
    while let Some(index) = next.filter(|index| known.is_none_or(|known| known.newest().0 < *index))
    {
        let entry = store.entries(index, 1, 0)?.pop().ok_or_else(|| broken(index))?;
        let statement = Statement::parse(&entry.statement).map_err(|_| broken(index))?;
        next = match PolicyChange::previous(&statement).map_err(Error::damaged)? {
            Some(digest) => {
                let found = store.find(&[digest])?.pop().flatten();
                Some(found.filter(|previous| *previous < index).ok_or_else(|| broken(index))?)
            }
            None => None,
        };
        unread.push((index, statement));
    }
    let mut policy = match known {
        Some(known) => known.clone(),
        None => Policy::first(&unread.pop().ok_or_else(|| broken(0))?.1).map_err(Error::damaged)?,
    };
    for (index, statement) in unread.iter().rev() {
        policy.apply(*index, statement).map_err(Error::damaged)?;
    }
    Ok(policy)
}
