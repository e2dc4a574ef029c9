//! Issuers that sign under X.509 certificates.

use crate::{Error, Statement};

/// Checks that `statement` is signed under a certificate that chains to one of `roots` at `time`.
pub(crate) fn authorize(
    _statement: &Statement,
    _issuer: &str,
    _roots: &[Vec<u8>],
    _time: u64,
) -> Result<(), Error> {
    Err(Error::Unsupported("X.509 issuers are not supported".into()))
}
