//! The API description and packaging.
