//! Reading and writing the user's files. Every error names its file.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use tallylog_scrapi::{PublicKey, text};

/// The most that is read of a key, a token, a trust file or a receipt.
pub const SMALL: u64 = 4 << 20;
/// The most that is read of any other file that is held in memory whole.
pub const LARGE: u64 = 256 << 20;

/// The whole of a file, or of standard input for `-`.
pub fn read(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let read = || {
        let too_large = || format!("it is larger than the limit of {} MiB", limit >> 20);
        let source: Box<dyn Read> = if path == Path::new("-") {
            Box::new(std::io::stdin())
        } else {
            let file = File::open(path)?;
            ensure!(file.metadata()?.len() <= limit, too_large());
            Box::new(file)
        };
        let mut bytes = Vec::new();
        source.take(limit + 1).read_to_end(&mut bytes)?;
        ensure!(bytes.len() as u64 <= limit, too_large());
        Ok(bytes)
    };
    read().with_context(|| format!("cannot read {}", path.display()))
}

/// A small file, as `parser` reads it.
pub fn parse<T, E: Into<anyhow::Error>>(
    path: &Path,
    parser: impl FnOnce(&[u8]) -> Result<T, E>,
) -> Result<T> {
    parser(&read(path, SMALL)?).map_err(|error| error.into().context(path.display().to_string()))
}

/// A small text file, such as a token, without the white space around it.
pub fn read_text(path: &Path) -> Result<String> {
    parse(path, |bytes| text::decode(bytes).map(|text| text.trim().to_owned()))
}

/// Writes a file that is no secret. A crash leaves the old one or the new one.
pub fn write(path: &Path, bytes: &[u8]) -> Result<()> {
    let written = tallylog_client::file::replace(path, bytes, false);
    written.with_context(|| format!("cannot write {}", path.display()))
}

/// The key that `flag` gives: Ed25519 in hex, or a file with that or with any PEM key.
pub fn public_key(flag: &str, argument: &str) -> Result<PublicKey> {
    let from_hex = |text: &str| Some(PublicKey::from_ed25519(&hex::decode(text.trim()).ok()?));
    if let Some(key) = from_hex(argument) {
        return key.context(flag.to_owned());
    }
    let read = |bytes: &[u8]| {
        let text = text::decode(bytes).unwrap_or_default();
        from_hex(&text).unwrap_or_else(|| PublicKey::from_pem(bytes))
    };
    parse(argument.as_ref(), read)
        .with_context(|| format!("{flag} takes 64 hex digits or a key file"))
}
