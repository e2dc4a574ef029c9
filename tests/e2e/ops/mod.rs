//! Keys, access, limits and operation.
