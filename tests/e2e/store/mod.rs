//! Durability, backups and PostgreSQL.
