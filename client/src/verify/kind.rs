//! Telling a file's kind from its contents, without judging it.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;

use serde::Deserialize;
use serde_json::value::RawValue;
use tallylog_evidence::time_anchor::{OtsProof, StampedHead};
use tallylog_scrapi::c2sp::ForkProof;
use tallylog_scrapi::{Receipt, text};

use super::cose::Cose;
use crate::Error;
use crate::audit::{Record, is_pack};

pub(super) const ISSUER_KEYS: &str = "--pubkey and --jwks";
/// The verifiers' own limit, applied before any work.
const MAX_JSON: usize = 32 << 20;
/// The DER of the identifier id-ct-TSTInfo.
const TST_INFO: &[u8] = b"\x06\x0b\x2a\x86\x48\x86\xf7\x0d\x01\x09\x10\x01\x04";

/// A kind of evidence. It parses from its [name](Kind::name), with hyphens or underscores.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Kind {
    /// A signed statement, with or without receipts.
    Statement,
    /// A log's signed tree head.
    Head,
    /// A log's receipt, without what it is about.
    Receipt,
    /// A refusal record.
    Record,
    /// An evidence pack.
    Pack,
    /// The proof that a log signed two histories.
    ForkProof,
    /// A Gold Seal.
    GoldSeal,
    /// The bare ledger of a Gold Seal.
    Ledger,
    /// A `korgex-receipt@v1`.
    LegacyReceipt,
    /// A CertNode receipt.
    CertNodeReceipt,
    /// A head in CertNode's form.
    CertNodeHead,
    /// An inclusion proof in that form.
    CertNodeInclusion,
    /// A consistency proof in that form.
    CertNodeConsistency,
    /// A head with RFC 3161 tokens.
    StampedHead,
    /// An RFC 3161 token or response.
    TimeStampToken,
    /// An OpenTimestamps proof.
    OtsProof,
    /// The `Tallylog-*` headers of a gateway's answer, as `curl -D` saves them or as a JSON object.
    AttemptHeaders,
}

/// Each kind's name in a verdict, and in a sentence.
const NAMES: [(Kind, &str, &str); 17] = [
    (Kind::Statement, "statement", "a statement"),
    (Kind::Head, "head", "a head"),
    (Kind::Receipt, "receipt", "a lone receipt"),
    (Kind::Record, "record", "a refusal record"),
    (Kind::Pack, "pack", "an evidence pack"),
    (Kind::ForkProof, "fork_proof", "a fork proof"),
    (Kind::GoldSeal, "gold_seal", "a Gold Seal"),
    (Kind::Ledger, "korg_ledger", "a bare ledger"),
    (Kind::LegacyReceipt, "korg_receipt", "a korgex receipt"),
    (Kind::CertNodeReceipt, "certnode_receipt", "a CertNode receipt"),
    (Kind::CertNodeHead, "certnode_head", "a CertNode head"),
    (Kind::CertNodeInclusion, "certnode_inclusion", "a CertNode inclusion proof"),
    (Kind::CertNodeConsistency, "certnode_consistency", "a CertNode consistency proof"),
    (Kind::StampedHead, "stamped_head", "a time stamp on a head"),
    (Kind::TimeStampToken, "rfc3161_token", "a time stamp"),
    (Kind::OtsProof, "opentimestamps_proof", "a time stamp in Bitcoin"),
    (Kind::AttemptHeaders, "attempt_headers", "a set of a gateway's headers"),
];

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
    /// What a file says that it is. Of a pack, the first four bytes are enough.
    ///
    /// # Errors
    /// If it is of no kind, or of several.
    pub fn of(file: &[u8]) -> Result<Self, Error> {
        if let Some(cose) = Cose::find(file) {
            return Ok(match Receipt::parse(&cose.message) {
                Ok(receipt) if receipt.proof().is_some() => Self::Receipt,
                Ok(_) => Self::Head,
                Err(_) => Self::Statement,
            });
        }
        let signs = [
            (Self::Pack, is_pack as fn(&[u8]) -> bool),
            (Self::Record, Record::is_record),
            (Self::ForkProof, ForkProof::is_one),
            (Self::OtsProof, OtsProof::is_one),
            (Self::TimeStampToken, is_token),
        ];
        if let Some((kind, _)) = signs.into_iter().find(|(_, fits)| fits(file)) {
            return Ok(kind);
        }
        let text = match text::decode(file) {
            Err(error) if matches!(file.trim_ascii_start().first(), Some(b'{' | b'[')) => {
                return Err(Error::setup(error));
            }
            text => text.unwrap_or_default(),
        };
        let has_headers = || !header_values(&text, "Tallylog-Statement").is_empty();
        Self::of_json(&text)?.or_else(|| has_headers().then_some(Self::AttemptHeaders)).ok_or_else(|| {
            Error::setup(format!(
                "it is {}not a statement, head, refusal record, evidence pack, fork proof, Gold \
                 Seal, ledger, CertNode receipt, time stamp or set of a gateway's headers",
                if file.is_empty() { "empty, and so " } else { "" }
            ))
        })
    }

    /// The `kind` of its verdict.
    pub fn name(self) -> &'static str {
        NAMES[self as usize].1
    }

    /// Whether its verifier heeds this flag. To ignore one would look like a pass.
    ///
    /// # Errors
    /// If it does not.
    #[doc(hidden)]
    pub fn check_applies(self, flag: &str) -> Result<(), Error> {
        use Kind::*;
        let receipt = matches!(self, CertNodeReceipt | Statement);
        let proof = matches!(self, CertNodeHead | CertNodeInclusion | CertNodeConsistency);
        let sealed = matches!(self, GoldSeal | Ledger | LegacyReceipt);
        let (applies, advice) = match flag {
            "--receipt" => (
                self == Statement,
                "; --receipt goes with a signed statement. For a payload that the log wrapped, \
                 verify the answer to GET /entries/<id>/statement",
            ),
            ISSUER_KEYS => {
                (receipt || proof || sealed || matches!(self, Record | AttemptHeaders), "")
            }
            "--trust with a C2SP log's keys" => (self == ForkProof, ""),
            "--content" => {
                (receipt || matches!(self, TimeStampToken | OtsProof | AttemptHeaders), "")
            }
            "--content-hash" | "--headers" | "--bitcoin-node or --explorer" => {
                (receipt || self == OtsProof, "")
            }
            "--url" => (self == AttemptHeaders, ""),
            "--hmac-key-file" => (matches!(self, Ledger | LegacyReceipt), ""),
            "--anchors" => (self == Ledger, ""),
            "--id" => (receipt || self == CertNodeHead, ""),
            "--jws-issuer" => (receipt, ""),
            "--entry" => (self == CertNodeInclusion, ""),
            "--sth" => (proof, ""),
            "--tsa-root" => (receipt || matches!(self, Pack | StampedHead | TimeStampToken), ""),
            _ => (self == Pack, "; the audit's flags go with an evidence pack"),
        };
        let verb = if flag == ISSUER_KEYS { "do" } else { "does" };
        let refusal = || Error::setup(format!("{flag} {verb} not apply to {self}{advice}"));
        applies.then_some(()).ok_or_else(refusal)
    }

    fn of_json(text: &str) -> Result<Option<Self>, Error> {
        let in_array = text.trim_start().strip_prefix('[');
        let first = in_array.unwrap_or(text);
        if !first.trim_start().starts_with('{') {
            return Ok(None);
        }
        if text.len() > MAX_JSON {
            return Err(Error::setup("the JSON is larger than the limit of 32 MiB"));
        }
        let members = BTreeMap::deserialize(&mut serde_json::Deserializer::from_str(first));
        let members =
            members.map_err(|why| Error::setup(format!("it is not valid JSON: {why}")))?;
        Ok(Self::tell(&members)?.filter(|kind| in_array.is_none() || *kind == Self::Ledger))
    }

    fn tell(members: &BTreeMap<Member, &RawValue>) -> Result<Option<Self>, Error> {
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
            (Self::GoldSeal, is_seal),
            (Self::LegacyReceipt, is_legacy),
            (Self::Ledger, !is_seal && (has(EntryHash) || has(PrevHash))),
            (
                Self::CertNodeReceipt,
                has(Data) && (has(Hash) || has(Signature)) && !has(SthSignature),
            ),
            (Self::CertNodeHead, has(SthSignature)),
            (Self::CertNodeInclusion, has(AuditPath)),
            (Self::CertNodeConsistency, has(FirstSize)),
            (Self::StampedHead, text(Format) == StampedHead::FORMAT),
        ];
        let mut kinds = signs.into_iter().filter_map(|(kind, fits)| fits.then_some(kind));
        let kind = kinds.next();
        // Else a forged receipt could pass by carrying something else that is good.
        let several = |_| Err(Error::setup("it has the members of more than one kind of evidence"));
        kinds.next().map_or(Ok(kind), several)
    }
}

impl fmt::Display for Kind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(NAMES[*self as usize].2)
    }
}

impl FromStr for Kind {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let wanted = text.trim().to_ascii_lowercase().replace('-', "_");
        let found = NAMES.iter().find(|(_, name, _)| *name == wanted).map(|(kind, ..)| *kind);
        let all = || NAMES.map(|(_, name, _)| name).join(", ");
        found.ok_or_else(|| Error::setup(format!("the kinds are {}", all())))
    }
}

fn is_token(file: &[u8]) -> bool {
    // An authority's refusal holds only a status: a sequence in a sequence, with a small number first.
    let is_refusal = file.windows(2).take(9).any(|pair| pair == [2, 1])
        && matches!(
            file,
            [0x30, ..=0x7f, 0x30, ..] | [0x30, 0x81, _, 0x30, ..] | [0x30, 0x82, _, _, 0x30, ..]
        );
    let has_info = || file.windows(TST_INFO.len()).take(1024).any(|window| window == TST_INFO);
    is_refusal || file.first() == Some(&0x30) && has_info()
}

/// The values of a header in a JSON object, or in the lines that `curl -D`, `-i` or `-v` print.
pub(super) fn header_values(file: &str, name: &str) -> Vec<String> {
    if let Ok(members) = serde_json::from_str::<BTreeMap<String, &RawValue>>(file) {
        let named = members.into_iter().filter(|(own, _)| own.eq_ignore_ascii_case(name));
        let text = |raw: &str| {
            serde_json::from_str(raw)
                .or_else(|_| serde_json::from_str(raw).map(|[one]: [_; 1]| one))
        };
        return named.map(|(_, value)| text(value.get()).unwrap_or_default()).collect();
    }
    let lines = file.split(['\r', '\n']).filter_map(|line| line.split_once(':'));
    let named =
        lines.filter(|(own, _)| own.trim_start_matches(['<', ' ']).eq_ignore_ascii_case(name));
    named.map(|(_, value)| value.trim().to_owned()).collect()
}

#[test]
fn each_kind_has_its_own_names() {
    for (kind, name, words) in NAMES {
        assert_eq!((kind.name(), kind.to_string()), (name, words.to_owned()));
        assert_eq!(name.replace('_', "-").parse::<Kind>().unwrap(), kind);
    }
}
