//! OpenTimestamps proofs: a tree of operations from a digest to attestations.

use aws_lc_rs::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use sha2::Digest;
use tallylog_scrapi::{Hash, sha256};

use super::Error;

const MAGIC: &[u8] = b"\0OpenTimestamps\0\0Proof\0\xbf\x89\xe2\xe8\x84\xe8\x92\x94";
const VERSION: u8 = 1;

const ATTESTATION: u8 = 0x00;
const SHA1: u8 = 0x02;
const RIPEMD160: u8 = 0x03;
const SHA256: u8 = 0x08;
const KECCAK256: u8 = 0x67;
const APPEND: u8 = 0xf0;
const PREPEND: u8 = 0xf1;
const REVERSE: u8 = 0xf2;
const HEXLIFY: u8 = 0xf3;
/// Stands before each branch of a node but the last.
const FORK: u8 = 0xff;

const BITCOIN: &[u8] = b"\x05\x88\x96\x0d\x73\xd7\x19\x01";
const PENDING: &[u8] = b"\x83\xdf\xe3\x0d\x2e\xf9\x0c\x8e";

// The first three are the reference implementation's limits.
const MAX_MESSAGE: usize = 4096;
const MAX_PAYLOAD: usize = 8192;
const MAX_DEPTH: usize = 256;
const MAX_STEPS: usize = 4096;
/// Each one costs a verifier requests to its source of headers.
const MAX_BLOCKS: usize = 16;

/// A detached proof for a SHA-256 digest: the contents of an `.ots` file.
#[derive(Debug, Clone)]
pub struct OtsProof {
    bytes: Vec<u8>,
    pub(super) digest: Hash,
    pub(super) leaves: Vec<Leaf>,
}

/// An attestation, with the message that the operations above it lead to.
#[derive(Debug, Clone)]
pub(super) struct Leaf {
    pub message: Vec<u8>,
    pub attestation: Attestation,
    /// Where its branch starts in the file, at the fork mark if it has one.
    offset: usize,
}

#[derive(Debug, Clone)]
pub(super) enum Attestation {
    Bitcoin { height: u64 },
    Pending { calendar: String },
    Other,
}

impl OtsProof {
    /// The most bytes that a proof may have.
    pub const MAX_BYTES: usize = 64 << 10;

    /// Whether `file` starts as a proof does.
    pub fn is_one(file: &[u8]) -> bool {
        file.starts_with(MAGIC)
    }

    /// Reads a proof and runs its operations.
    ///
    /// # Errors
    /// If it is malformed, past a limit, or for a digest other than SHA-256.
    pub fn parse(file: &[u8]) -> Result<Self, Error> {
        let mut reader = Reader::new(file);
        let digest = reader.file().map_err(|why| {
            Error(format!("bad OpenTimestamps proof at byte {}: {why}", reader.at))
        })?;
        Ok(Self { bytes: file.to_vec(), digest, leaves: reader.leaves })
    }

    /// A fresh nonce, and the digest to send to a calendar in place of `digest`, which it hides.
    ///
    /// # Errors
    /// If the system has no randomness to give.
    pub fn blind(digest: &Hash) -> Result<([u8; 16], Hash), Error> {
        let nonce = super::nonce()?;
        Ok((nonce, sha256(&[digest.as_slice(), &nonce].concat())))
    }

    /// Joins calendars' answers, each with its nonce from [`OtsProof::blind`], into a proof.
    ///
    /// # Errors
    /// If there is none, or one is malformed.
    pub fn from_answers(digest: &Hash, answers: &[([u8; 16], Vec<u8>)]) -> Result<Self, Error> {
        let mut file = [MAGIC, &[VERSION, SHA256], digest].concat();
        for (at, (nonce, answer)) in answers.iter().enumerate() {
            Reader::answer(answer, &sha256(&[digest.as_slice(), nonce].concat()))?;
            file.extend((at + 1 < answers.len()).then_some(FORK));
            file.extend([&[APPEND, 16], nonce.as_slice(), &[SHA256], answer].concat());
        }
        Self::parse(&file)
    }

    /// This proof with a calendar's later `answer` for one of its [pending](OtsProof::pending)
    /// commitments.
    ///
    /// # Errors
    /// If nothing is pending for that commitment, or the answer is malformed.
    pub fn upgraded(&self, commitment: &[u8], answer: &[u8]) -> Result<Self, Error> {
        let leaf = self.leaves.iter().find(|leaf| leaf.message == commitment);
        let leaf = leaf.ok_or_else(|| Error("the proof has no such commitment".into()))?;
        let (forks, last) = answer.split_at(Reader::answer(answer, commitment)?);
        let (before, after) = self.bytes.split_at(leaf.offset);
        Self::parse(&[before, forks, &[FORK], last, after].concat())
    }

    /// The `.ots` file.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// The Bitcoin blocks that it names, lowest first. Their headers are needed to verify it.
    pub fn heights(&self) -> Vec<u64> {
        let height = |leaf: &Leaf| match leaf.attestation {
            Attestation::Bitcoin { height } => Some(height),
            _ => None,
        };
        let heights: std::collections::BTreeSet<_> =
            self.leaves.iter().filter_map(height).collect();
        heights.into_iter().collect()
    }

    /// Each calendar that it says has a commitment, and that commitment. The names are untrusted.
    pub fn pending(&self) -> impl Iterator<Item = (&str, &[u8])> {
        self.leaves.iter().filter_map(|leaf| match &leaf.attestation {
            Attestation::Pending { calendar } => Some((calendar.as_str(), leaf.message.as_slice())),
            _ => None,
        })
    }
}

struct Reader<'a> {
    bytes: &'a [u8],
    at: usize,
    steps: usize,
    blocks: usize,
    leaves: Vec<Leaf>,
}

impl<'a> Reader<'a> {
    fn new(bytes: &'a [u8]) -> Self {
        Self { bytes, at: 0, steps: 0, blocks: 0, leaves: Vec::new() }
    }

    /// Checks that a calendar's answer is one whole node, and returns where its last branch starts.
    fn answer(answer: &'a [u8], message: &[u8]) -> Result<usize, Error> {
        let mut reader = Self::new(answer);
        let last = reader.node(message, 1).and_then(|last| reader.end().map(|()| last));
        last.map_err(|why| {
            Error(format!("the calendar's answer is bad at byte {}: {why}", reader.at))
        })
    }

    fn file(&mut self) -> Result<Hash, String> {
        if self.bytes.len() > OtsProof::MAX_BYTES {
            return Err(format!("it is over the limit of {} bytes", OtsProof::MAX_BYTES));
        }
        if self.take(MAGIC.len())? != MAGIC || self.byte()? != VERSION {
            return Err("it does not start as a version 1 proof does".into());
        }
        if self.byte()? != SHA256 {
            return Err("its digest is not a SHA-256".into());
        }
        let mut digest = Hash::default();
        digest.copy_from_slice(self.take(size_of::<Hash>())?);
        self.node(&digest, 1)?;
        self.end().map(|()| digest)
    }

    /// Returns where the node's last branch starts.
    fn node(&mut self, message: &[u8], depth: usize) -> Result<usize, String> {
        if depth > MAX_DEPTH {
            return Err(format!("it is deeper than the limit of {MAX_DEPTH} levels"));
        }
        loop {
            self.steps += 1;
            if self.steps > MAX_STEPS {
                return Err(format!("it has more than the limit of {MAX_STEPS} steps"));
            }
            let (offset, first) = (self.at, self.byte()?);
            match if first == FORK { self.byte()? } else { first } {
                ATTESTATION => {
                    let attestation = self.attestation()?;
                    self.leaves.push(Leaf { message: message.to_vec(), attestation, offset });
                }
                operation => {
                    let result = self.apply(operation, message)?;
                    self.node(&result, depth + 1)?;
                }
            }
            if first != FORK {
                return Ok(offset);
            }
        }
    }

    fn apply(&mut self, operation: u8, message: &[u8]) -> Result<Vec<u8>, String> {
        let result = match operation {
            SHA1 => digest(&SHA1_FOR_LEGACY_USE_ONLY, message).as_ref().to_vec(),
            RIPEMD160 => ripemd::Ripemd160::digest(message).to_vec(),
            SHA256 => sha256(message).to_vec(),
            KECCAK256 => sha3::Keccak256::digest(message).to_vec(),
            APPEND => [message, self.counted(1, MAX_MESSAGE)?].concat(),
            PREPEND => [self.counted(1, MAX_MESSAGE)?, message].concat(),
            REVERSE => message.iter().rev().copied().collect(),
            HEXLIFY => hex::encode(message).into_bytes(),
            other => return Err(format!("operation {other:#04x} is unknown")),
        };
        if result.len() > MAX_MESSAGE {
            return Err(format!("a message is over the limit of {MAX_MESSAGE} bytes"));
        }
        Ok(result)
    }

    fn attestation(&mut self) -> Result<Attestation, String> {
        let tag = self.take(BITCOIN.len())?;
        let mut payload = Self::new(self.counted(0, MAX_PAYLOAD)?);
        let attestation = match tag {
            BITCOIN if self.blocks == MAX_BLOCKS => {
                return Err(format!("it names more than the limit of {MAX_BLOCKS} blocks"));
            }
            BITCOIN => {
                self.blocks += 1;
                Attestation::Bitcoin { height: payload.number()? }
            }
            PENDING => {
                let calendar = String::from_utf8_lossy(payload.counted(0, MAX_PAYLOAD)?);
                Attestation::Pending { calendar: calendar.into_owned() }
            }
            _ => return Ok(Attestation::Other),
        };
        payload.end().map(|()| attestation)
    }

    fn counted(&mut self, least: usize, most: usize) -> Result<&'a [u8], String> {
        match usize::try_from(self.number()?) {
            Ok(length) if (least..=most).contains(&length) => self.take(length),
            _ => Err(format!("a length is outside the limits of {least} to {most} bytes")),
        }
    }

    /// An unsigned LEB128 number of up to 63 bits.
    fn number(&mut self) -> Result<u64, String> {
        let mut number = 0;
        for shift in (0..63).step_by(7) {
            let byte = self.byte()?;
            number |= u64::from(byte & 0x7f) << shift;
            if byte < 0x80 {
                return Ok(number);
            }
        }
        Err("a number is too large".into())
    }

    fn byte(&mut self) -> Result<u8, String> {
        Ok(self.take(1)?[0])
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], String> {
        let bytes = self.bytes.get(self.at..self.at + length).ok_or("it ends too early")?;
        self.at += length;
        Ok(bytes)
    }

    fn end(&self) -> Result<(), String> {
        if self.at == self.bytes.len() { Ok(()) } else { Err("bytes follow its end".into()) }
    }
}
