//! The dashboard's routes.
