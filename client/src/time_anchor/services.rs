//! Asking time-stamp authorities and OpenTimestamps calendars.

use tallylog_evidence::time_anchor::{OtsProof, Token, TokenRequest};
use tallylog_scrapi::Hash;

use super::ServiceError;
use crate::{Endpoint, Response};

/// The reference client's limit.
const MAX_CALENDAR_ANSWER: usize = 10_000;

/// Gets an RFC 3161 token over `content`. The authority sees only its hash.
///
/// # Errors
/// If there is no properly signed token for this very request.
pub async fn request_token(tsa: &Endpoint, content: &[u8]) -> Result<Token, ServiceError> {
    let request = TokenRequest::new(content).map_err(|cause| ServiceError::at(tsa, cause))?;
    let answer = tsa.post("", "application/timestamp-query", request.to_der(), Token::MAX_BYTES);
    let answer = answer.await.and_then(Response::into_success);
    let answer = answer.map_err(|error| ServiceError::http(tsa, error))?;
    request.accept(&answer).map_err(|cause| ServiceError::at(tsa, cause))
}

/// Hands `digest`, blinded, to each calendar. The proof is pending until it is upgraded.
///
/// # Errors
/// If any of them gives no well-formed answer.
pub async fn submit_to_calendars(
    calendars: &[Endpoint],
    digest: &Hash,
) -> Result<OtsProof, ServiceError> {
    let mut answers = Vec::new();
    let mut proof = Err(ServiceError("no calendar was named".into()));
    for calendar in calendars {
        let bad = |cause| ServiceError::at(calendar, cause);
        let (nonce, blinded) = OtsProof::blind(digest).map_err(bad)?;
        let answer = calendar
            .post("digest", "application/octet-stream", blinded.to_vec(), MAX_CALENDAR_ANSWER)
            .await
            .and_then(Response::into_success);
        answers.push((nonce, answer.map_err(|error| ServiceError::http(calendar, error))?));
        proof = Ok(OtsProof::from_answers(digest, &answers).map_err(bad)?);
    }
    proof
}

/// Asks `calendar` for the way from each pending commitment to a block. `None` if it has none yet.
/// The calendars that the proof itself names are not contacted.
///
/// # Errors
/// If it cannot be reached, or its answer is malformed.
pub async fn upgrade_from_calendar(
    calendar: &Endpoint,
    proof: &OtsProof,
) -> Result<Option<OtsProof>, ServiceError> {
    const MAX_REQUESTS: usize = 16;
    for (_, commitment) in proof.pending().take(MAX_REQUESTS) {
        let path = format!("timestamp/{}", hex::encode(commitment));
        let answer = match calendar.get(&path, MAX_CALENDAR_ANSWER).await {
            Err(error) if error.status() == Some(404) => continue,
            answer => answer.map_err(|error| ServiceError::http(calendar, error))?,
        };
        let upgraded = proof.upgraded(commitment, &answer);
        let upgraded = upgraded.map_err(|cause| ServiceError::at(calendar, cause))?;
        if upgraded.heights() != proof.heights() {
            return Ok(Some(upgraded));
        }
    }
    Ok(None)
}
