//! Telling a file's kind from its members, without judging it.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::value::RawValue;
use tallylog_evidence::time_anchor::{OtsProof, StampedHead};
use tallylog_scrapi::text;

/// The verifiers' own limit, applied before any work.
const MAX_JSON: usize = 32 << 20;
/// The DER of the identifier id-ct-TSTInfo.
const TST_INFO: &[u8] = b"\x06\x0b\x2a\x86\x48\x86\xf7\x0d\x01\x09\x10\x01\x04";

#[derive(Clone, Copy)]
pub enum Kind {
    Seal,
    Ledger,
    LegacyReceipt,
    Receipt,
    Head,
    Inclusion,
    Consistency,
    StampedHead,
    Token,
    OtsProof,
}

/// The members that tell. All others share one place, so no file makes the map large.
#[derive(PartialEq, Eq, PartialOrd, Ord, Deserialize)]
#[serde(field_identifier, rename_all = "snake_case")]
enum Member {
    Schema,
    Events,
    Seal,
    Tip,
    EntryHash,
    PrevHash,
    Data,
    Hash,
    Signature,
    SthSignature,
    AuditPath,
    FirstSize,
    Format,
    #[serde(other)]
    Other,
}

impl Kind {
    pub fn of(bytes: &[u8], path: &Path) -> Result<Option<Self>> {
        if OtsProof::is_one(bytes) {
            return Ok(Some(Self::OtsProof));
        }
        // A refusal holds no TSTInfo, so only its name tells.
        let is_token = || {
            path.extension().is_some_and(|extension| extension == "tsr")
                || bytes.windows(TST_INFO.len()).take(1024).any(|window| window == TST_INFO)
        };
        if bytes.first() == Some(&0x30) && is_token() {
            return Ok(Some(Self::Token));
        }
        let text = match text::decode(bytes) {
            Err(error) if matches!(bytes.trim_ascii_start().first(), Some(b'{' | b'[')) => {
                Err(error)?
            }
            text => text.unwrap_or_default(),
        };
        let in_array = text.trim_start().strip_prefix('[');
        let first = in_array.unwrap_or(&text);
        if !first.trim_start().starts_with('{') {
            return Ok(None);
        }
        ensure!(
            bytes.len() <= MAX_JSON,
            "the JSON is larger than the limit of {} MiB",
            MAX_JSON >> 20
        );
        let members = BTreeMap::deserialize(&mut serde_json::Deserializer::from_str(first));
        let kind = Self::tell(&members.context("it is not valid JSON")?)?;
        Ok(kind.filter(|kind| in_array.is_none() || matches!(kind, Self::Ledger)))
    }

    /// Which of the flags in [`VerifyArgs`](super::VerifyArgs) its verifier heeds.
    pub fn flags(self) -> &'static [&'static str] {
        match self {
            Self::Seal | Self::StampedHead => &[],
            Self::Ledger => &["hmac-key-file", "anchors"],
            Self::LegacyReceipt => &["hmac-key-file"],
            Self::Receipt => &[
                "id",
                "jws-issuer",
                "content",
                "content-hash",
                "headers",
                "bitcoin-node",
                "explorer",
            ],
            Self::Head => &["id", "sth"],
            Self::Consistency => &["sth"],
            Self::Inclusion => &["sth", "entry"],
            Self::Token => &["content"],
            Self::OtsProof => &["content", "content-hash", "headers", "bitcoin-node", "explorer"],
        }
    }

    fn tell(members: &BTreeMap<Member, &RawValue>) -> Result<Option<Self>> {
        use Member::*;
        let has = |member| members.contains_key(&member);
        let text = |member| {
            let raw = members.get(&member).map_or("", |raw| raw.get());
            serde_json::from_str::<String>(raw).unwrap_or_default()
        };
        let schema = text(Schema);
        // Whatever has a seal is held to a seal's rules, so renaming it buys no laxer ones.
        let is_legacy = schema == "korgex-receipt@v1" && !has(Seal);
        let is_seal = ["goldseal@", "korgcert@"].iter().any(|name| schema.starts_with(name))
            || !is_legacy && has(Events) && (has(Seal) || has(Tip));
        let signs = [
            (Self::Seal, is_seal),
            (Self::LegacyReceipt, is_legacy),
            (Self::Ledger, !is_seal && (has(EntryHash) || has(PrevHash))),
            (Self::Receipt, has(Data) && (has(Hash) || has(Signature)) && !has(SthSignature)),
            (Self::Head, has(SthSignature)),
            (Self::Inclusion, has(AuditPath)),
            (Self::Consistency, has(FirstSize)),
            (Self::StampedHead, text(Format) == StampedHead::FORMAT),
        ];
        let mut kinds = signs.into_iter().filter_map(|(kind, fits)| fits.then_some(kind));
        let kind = kinds.next();
        // Else a forged receipt could pass by carrying something else that is good.
        ensure!(kinds.next().is_none(), "it has the members of more than one kind of evidence");
        Ok(kind)
    }
}
