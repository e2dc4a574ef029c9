//! Auditing a log: completeness, refusal records, evidence packs and monitoring.
