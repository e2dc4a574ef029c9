//! The codings that content comes in: compression and base64.

use std::io::{self, Write};

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use flate2::write::{DeflateDecoder, MultiGzDecoder, ZlibDecoder};
use hyper::HeaderMap;
use hyper::header::CONTENT_ENCODING;

/// Deflate makes at most about a thousand bytes of one, so a step gives at most about a MiB.
const INFLATE_STEP: usize = 1024;

/// Undoes a body's `Content-Encoding`, piece by piece.
pub enum Inflater {
    Identity,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    /// `deflate` is sent with or without zlib's wrapping, and its first byte tells which.
    Undecided,
    Zlib(Box<ZlibDecoder<Vec<u8>>>),
    Raw(Box<DeflateDecoder<Vec<u8>>>),
}

impl Inflater {
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        let mut codings = headers.get_all(CONTENT_ENCODING).iter();
        match (codings.next(), codings.next()) {
            (None, _) => Some(Self::Identity),
            (Some(only), None) => Self::named(only.to_str().ok()?),
            _ => None,
        }
    }

    pub fn can_read(coding: &str) -> bool {
        let known = ["identity", "gzip", "x-gzip", "deflate"];
        known.iter().any(|name| name.eq_ignore_ascii_case(coding.trim()))
    }

    fn named(coding: &str) -> Option<Self> {
        match coding.trim().to_ascii_lowercase().as_str() {
            "" | "identity" => Some(Self::Identity),
            "gzip" | "x-gzip" => Some(Self::Gzip(MultiGzDecoder::new(Vec::new()).into())),
            "deflate" => Some(Self::Undecided),
            _ => None,
        }
    }

    /// Gives `take` all that `bytes` stand for, until it returns false.
    pub fn push(&mut self, bytes: &[u8], mut take: impl FnMut(&[u8]) -> bool) -> io::Result<()> {
        for step in bytes.chunks(INFLATE_STEP) {
            if matches!(self, Self::Undecided) {
                *self = match step[0] & 0x0f {
                    8 => Self::Zlib(ZlibDecoder::new(Vec::new()).into()),
                    _ => Self::Raw(DeflateDecoder::new(Vec::new()).into()),
                };
            }
            let write = |decoder: &mut dyn Write| decoder.write_all(step).and(decoder.flush());
            let (written, plain) = match self {
                Self::Gzip(decoder) => (write(decoder), decoder.get_mut()),
                Self::Zlib(decoder) => (write(decoder), decoder.get_mut()),
                Self::Raw(decoder) => (write(decoder), decoder.get_mut()),
                Self::Identity | Self::Undecided => {
                    take(bytes);
                    break;
                }
            };
            let wants_more = take(&std::mem::take(plain));
            written?;
            if !wants_more {
                break;
            }
        }
        Ok(())
    }

    /// Fails if gzip's checksum is missing or wrong.
    pub fn finish(&mut self) -> io::Result<()> {
        if let Self::Gzip(decoder) = self { decoder.try_finish() } else { Ok(()) }
    }
}

/// Base64 in either alphabet, with or without padding and line breaks.
pub fn from_base64(text: &[u8]) -> Option<Vec<u8>> {
    const LENIENT: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new()
            .with_decode_allow_trailing_bits(true)
            .with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    LENIENT.decode(text).ok().or_else(|| {
        let digits = text.iter().filter(|byte| !byte.is_ascii_whitespace());
        let standard = digits.map(|byte| match byte {
            b'-' => b'+',
            b'_' => b'/',
            other => *other,
        });
        LENIENT.decode(Vec::from_iter(standard)).ok()
    })
}
