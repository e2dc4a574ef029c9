//! Reading checkpoints and tiles, and demanding witnesses.
