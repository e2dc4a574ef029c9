//! Checkpoints, witnesses and forks.
