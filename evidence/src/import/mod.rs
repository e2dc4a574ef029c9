//! Reading events from files as people have them.
