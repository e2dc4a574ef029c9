//! The auditor's tools.
