//! The tests are inside the crate because they reach the disk through a private seam.

mod contract;
pub(crate) mod model;
