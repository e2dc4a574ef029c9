//! A gossip peer and C2SP witness that catches a log showing two histories.
