//! Finding the head that the user's monitors have vouched for.

use std::collections::BTreeSet;

use tallylog_scrapi::issuers::Vouch;
use tallylog_scrapi::{PublicKey, SignedHead, VerifiedHead, media_type};

use crate::audit::dating::withheld;
use crate::endpoint::SMALL;
use crate::{Client, Error};

/// The kids of `keys` if there are any and each has vouched for `head`, and else none.
///
/// # Errors
/// If one of them computed something else for the head's size.
pub fn vouchers(
    vouches: &[Vouch],
    head: &SignedHead,
    keys: &[PublicKey],
) -> Result<Vec<String>, String> {
    let says = |key: &PublicKey, agrees| {
        vouches.iter().any(|one| one.key() == key && one.agrees_with(head.claims()) == Some(agrees))
    };
    if let Some(key) = keys.iter().find(|key| says(key, false)) {
        return Err(format!(
            "the monitor with key {} computed other trees than the head signs",
            key.kid()
        ));
    }
    let all = keys.iter().all(|key| says(key, true));
    Ok(keys.iter().filter(|_| all).map(|key| key.kid().to_owned()).collect())
}

impl Client {
    /// What the log serves of this log's vouches, by any key.
    pub(in crate::audit) async fn vouches(&self) -> Result<Vec<Vouch>, Error> {
        let (served, trust) = (self.page("vouches").await?, self.trust());
        let vouches = served.iter().filter_map(|bytes| Vouch::parse(bytes).ok());
        Ok(vouches.filter(|vouch| Some(vouch.origin()) == trust.origin()).collect())
    }

    /// The largest head before `head` for which each of `keys` has vouched, unless they have for that.
    pub(in crate::audit) async fn earlier_vouched_head(
        &self,
        head: &VerifiedHead,
        vouches: &[Vouch],
        keys: &[PublicKey],
    ) -> Result<Option<VerifiedHead>, Error> {
        let sizes: BTreeSet<u64> = vouches.iter().map(|vouch| vouch.tree().0).collect();
        let has = |key, size| vouches.iter().any(|one| one.key() == key && one.tree().0 == size);
        let mut common = sizes.range(1..=head.claims().size.max(1)).copied();
        match common.rfind(|size| keys.iter().all(|key| has(key, *size))) {
            Some(size) if size < head.claims().size => {
                let earlier = self.head_covering(size - 1).await.map_err(withheld)?;
                self.prove_prefix(&earlier, head).await?;
                Ok(Some(earlier))
            }
            _ => Ok(None),
        }
    }

    pub(in crate::audit) async fn post_vouch(&self, vouch: &Vouch) -> Result<(), Error> {
        let answer = self.endpoint.post("vouches", media_type::COSE, vouch.bytes().to_vec(), SMALL);
        answer.await?.into_success().map(drop)
    }
}
