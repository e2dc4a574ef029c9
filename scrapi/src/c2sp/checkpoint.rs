//! Checkpoints (C2SP tlog-checkpoint) in their signed note.

use std::fmt;

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use super::key::{Body, is_name, split_cosignature};
use super::{VerifierKey, WitnessKey, base64_hash, checkpoint_key, decimal};
use crate::error::malformed;
use crate::text::{self, quoted};
use crate::{Error, Hash, Signer};

const MAX_SIGNATURES: usize = 100;
const DASH: &str = "\u{2014} ";

/// A checkpoint with its signature lines, none of which has been checked. It displays, and
/// serializes, as its note.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Checkpoint {
    text: String,
    size: u64,
    root: Hash,
    lines: Vec<Line>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Line {
    name: String,
    id: [u8; 4],
    signature: Vec<u8>,
}

impl Checkpoint {
    /// The most bytes in a note: room for sixteen post-quantum signatures.
    pub const MAX_BYTES: usize = 128 << 10;

    /// Signs a checkpoint with the log's Ed25519 key.
    ///
    /// # Errors
    /// If `origin` cannot be a key's name, or the signer fails or is not Ed25519.
    pub fn sign(origin: &str, size: u64, root: Hash, signer: &dyn Signer) -> Result<Self, Error> {
        let key: VerifierKey = checkpoint_key(origin, signer.public_key())?.parse()?;
        let text = format!("{origin}\n{size}\n{}\n", BASE64_STANDARD.encode(root));
        let lines = vec![Line::new(&key, signer.sign(text.as_bytes())?)];
        Ok(Self { text, size, root, lines })
    }

    /// Reads a note exactly as it was sent.
    ///
    /// # Errors
    /// If it is not a checkpoint with at least one signature line.
    pub fn parse(note: &[u8]) -> Result<Self, Error> {
        let (text, lines) = note_text(note)?
            .rsplit_once("\n\n")
            .ok_or_else(|| malformed!("the checkpoint has no empty line before its signatures"))?;
        let fields: Vec<_> = text.split('\n').collect();
        let ([_, size, root, ..], false) = (fields.as_slice(), fields.contains(&"")) else {
            return Err(malformed!("a checkpoint has an origin, a size and a root, a line each"));
        };
        let size = decimal(size)
            .ok_or_else(|| malformed!("the checkpoint's size {} is no number", quoted(size)))?;
        let root = base64_hash(root)
            .ok_or_else(|| malformed!("the checkpoint's root is not 32 bytes in base64"))?;
        Ok(Self { text: format!("{text}\n"), size, root, lines: Line::parse_all(lines)? })
    }

    /// Reads a note from a file, undoing what an editor or a shell may have done to it: another
    /// Unicode encoding, other line ends, and added spaces or empty lines.
    ///
    /// # Errors
    /// As for [`Checkpoint::parse`].
    pub fn parse_saved(file: &[u8]) -> Result<Self, Error> {
        let saved = text::decode(file).map_err(|cause| malformed!("{cause}"))?;
        let lines: Vec<_> = saved.split(['\r', '\n']).filter(|l| !l.trim().is_empty()).collect();
        if lines.is_empty() {
            return Err(malformed!("it is empty"));
        }
        if let Ok(exact) = Self::parse(saved.as_bytes()) {
            return Ok(exact);
        }
        let signatures = lines.iter().rev().take_while(|line| line.trim().starts_with(DASH));
        let (text, signatures) = lines.split_at(lines.len() - signatures.count());
        let joined = |lines: &[&str]| -> String {
            lines.iter().flat_map(|line| [line.trim(), "\n"]).collect()
        };
        Self::parse(format!("{}\n{}", joined(text), joined(signatures)).as_bytes())
    }

    /// The name of the log.
    pub fn origin(&self) -> &str {
        self.text.split('\n').next().unwrap_or_default()
    }

    /// The number of entries.
    pub fn size(&self) -> u64 {
        self.size
    }

    /// The root of their tree.
    pub fn root(&self) -> &Hash {
        &self.root
    }

    /// When `witness` cosigned this checkpoint, in Unix seconds; `None` if it has no line here.
    ///
    /// # Errors
    /// If a line with the witness's name and key id does not verify.
    pub fn cosigned_at(&self, witness: &WitnessKey) -> Result<Option<u64>, Error> {
        let line = self.verified_line(&witness.0)?;
        let time = line.and_then(|line| split_cosignature(&line.signature)).map(|(time, _)| time);
        // With the time 0, an ML-DSA-44 cosigner does not say that this was the log's newest tree.
        Ok(time.filter(|time| *time > 0 || witness.public_key().as_ed25519().is_some()))
    }

    /// Cosigns as the witness `name` at `time`, and gives the new signature line.
    ///
    /// # Errors
    /// If `name` cannot be a key's name, the note is full, or the signer fails or is neither Ed25519
    /// nor ML-DSA-44. The latter takes no origin of more than 255 bytes.
    pub fn cosign(&mut self, name: &str, signer: &dyn Signer, time: u64) -> Result<String, Error> {
        let WitnessKey(key) = WitnessKey::new(name, signer.public_key())?;
        let too_long = || malformed!("ML-DSA-44 cosigns no origin of more than 255 bytes");
        let signature =
            signer.sign(&key.cosigned_message(&self.body(), time).ok_or_else(too_long)?)?;
        let line = Line::new(&key, [&time.to_be_bytes(), signature.as_slice()].concat());
        let written = line.to_string();
        self.put(&key, line).map(|()| written)
    }

    /// Takes the cosignature of `witness`, and nothing else, from its answer to `add-checkpoint`.
    ///
    /// # Errors
    /// If `answer` has no cosignature of that witness on this checkpoint, or a bad one.
    pub fn add_cosignature(&mut self, witness: &WitnessKey, answer: &[u8]) -> Result<(), Error> {
        let answered = Self { lines: Line::parse_all(note_text(answer)?)?, ..self.clone() };
        let is_dated = answered.cosigned_at(witness)?.is_some();
        let line = answered.verified_line(&witness.0)?.filter(|_| is_dated).ok_or_else(|| {
            Error::Signature(format!("the answer has no cosignature by the key {witness}"))
        })?;
        self.put(&witness.0, line.clone())
    }

    /// This checkpoint with only the lines of `keys`, all verified. There is at least one.
    pub(super) fn verified(&self, keys: &[VerifierKey]) -> Result<Self, Error> {
        let (mut lines, mut is_covered) = (Vec::new(), self.text.matches('\n').count() == 3);
        for key in keys {
            let line = self.verified_line(key)?;
            is_covered |= line.is_some() && key.signs_whole_text();
            lines.extend(line.cloned());
        }
        if lines.is_empty() {
            return Err(Error::Untrusted("the checkpoint is not signed by the pinned key".into()));
        }
        if !is_covered {
            return Err(Error::Untrusted("no pinned key signs the extension lines".into()));
        }
        Ok(Self { text: self.text.clone(), lines, ..*self })
    }

    fn body(&self) -> Body<'_> {
        Body { text: &self.text, tree: (self.origin(), self.size, &self.root) }
    }

    fn verified_line(&self, key: &VerifierKey) -> Result<Option<&Line>, Error> {
        let mut own = self.lines.iter().filter(|line| line.is_by(key)).peekable();
        let first = own.peek().copied();
        if own.all(|line| key.verifies(&self.body(), &line.signature)) {
            return Ok(first);
        }
        let name = quoted(key.name());
        Err(Error::Signature(format!("the checkpoint's signature by {name} does not verify")))
    }

    /// Whoever stores the note must be able to read it again.
    fn put(&mut self, key: &VerifierKey, line: Line) -> Result<(), Error> {
        let mut grown = self.clone();
        grown.lines.retain(|old| !old.is_by(key));
        grown.lines.push(line);
        *self = Self::parse(grown.to_string().as_bytes())?;
        Ok(())
    }
}

impl fmt::Display for Checkpoint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.text)?;
        self.lines.iter().try_for_each(|line| line.fmt(f))
    }
}

impl TryFrom<String> for Checkpoint {
    type Error = Error;

    fn try_from(note: String) -> Result<Self, Error> {
        Self::parse(note.as_bytes())
    }
}

impl From<Checkpoint> for String {
    fn from(checkpoint: Checkpoint) -> Self {
        checkpoint.to_string()
    }
}

impl Line {
    fn new(key: &VerifierKey, signature: Vec<u8>) -> Self {
        Self { name: key.name().to_owned(), id: key.id(), signature }
    }

    fn is_by(&self, key: &VerifierKey) -> bool {
        self.name == key.name() && self.id == key.id()
    }

    fn parse_all(lines: &str) -> Result<Vec<Self>, Error> {
        let lines: Vec<_> = lines.split_terminator('\n').collect();
        if !(1..=MAX_SIGNATURES).contains(&lines.len()) {
            return Err(malformed!("a note has 1 to {MAX_SIGNATURES} signature lines"));
        }
        let bad = |line| malformed!("{} is not a signature line (— NAME BASE64)", quoted(line));
        lines.into_iter().map(|line| Self::parse(line).ok_or_else(|| bad(line))).collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let (name, encoded) = line.strip_prefix(DASH)?.split_once(' ')?;
        let bytes = BASE64_STANDARD.decode(encoded).ok()?;
        let (id, signature) = bytes.split_first_chunk()?;
        (is_name(name) && !signature.is_empty()).then(|| Self {
            name: name.to_owned(),
            id: *id,
            signature: signature.to_vec(),
        })
    }
}

impl fmt::Display for Line {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let encoded = BASE64_STANDARD.encode([&self.id, self.signature.as_slice()].concat());
        writeln!(f, "{DASH}{} {encoded}", self.name)
    }
}

fn note_text(note: &[u8]) -> Result<&str, Error> {
    if note.len() > Checkpoint::MAX_BYTES {
        return Err(malformed!("the note is longer than {} bytes", Checkpoint::MAX_BYTES));
    }
    let text = std::str::from_utf8(note).map_err(|_| malformed!("the note is not UTF-8"))?;
    if text.contains(|c| c < ' ' && c != '\n') || !text.ends_with('\n') {
        return Err(malformed!("the note has a control character, or no final line feed"));
    }
    Ok(text)
}
