//! Statements in shapes that Tallylog's own signer never makes.

use ciborium::Value;
use tallylog_scrapi::{Signer, cbor};

#[derive(Clone)]
pub struct Sign1 {
    pub protected: Vec<(Value, Value)>,
    pub unprotected: Vec<(Value, Value)>,
    pub payload: Value,
}

pub fn claims(issuer: &str) -> Vec<(Value, Value)> {
    vec![(1.into(), issuer.into()), (2.into(), "a subject".into())]
}

impl Sign1 {
    /// Its protected labels are out of canonical order.
    pub fn new(algorithm: i64, issuer: &str) -> Self {
        let protected = vec![
            (15.into(), claims(issuer).into()),
            (4.into(), b"any name"[..].into()),
            (1.into(), algorithm.into()),
        ];
        Self { protected, unprotected: Vec::new(), payload: b"any payload"[..].into() }
    }

    pub fn without(mut self, label: i64) -> Self {
        self.protected.retain(|(found, _)| *found != label.into());
        self
    }

    pub fn with(self, label: i64, value: impl Into<Value>) -> Self {
        self.without(label).and(label, value)
    }

    /// Adds a label even if it is there.
    pub fn and(mut self, label: impl Into<Value>, value: impl Into<Value>) -> Self {
        self.protected.push((label.into(), value.into()));
        self
    }

    pub fn beside(mut self, label: i64, value: impl Into<Value>) -> Self {
        self.unprotected.push((label.into(), value.into()));
        self
    }

    pub fn holding(self, payload: impl Into<Value>) -> Self {
        Self { payload: payload.into(), ..self }
    }

    pub fn sign(&self, key: &dyn Signer) -> Vec<u8> {
        self.sign_with(|message| key.sign(message).unwrap())
    }

    pub fn sign_with(&self, sign: impl Fn(&[u8]) -> Vec<u8>) -> Vec<u8> {
        let protected = Value::Bytes(cbor::encode(&self.protected.clone().into()));
        let signed = vec![
            "Signature1".into(),
            protected.clone(),
            Value::Bytes(vec![]),
            self.payload.clone(),
        ];
        let signature = sign(&cbor::encode(&signed.into()));
        let parts = vec![
            protected,
            self.unprotected.clone().into(),
            self.payload.clone(),
            signature.into(),
        ];
        cbor::encode(&Value::Tag(18, Box::new(parts.into())))
    }
}
