-- Each `…check` column is a CRC-32 that Tallylog verifies when it reads the row.

-- One row, the end of the log. Every append updates it, which puts the appends in one order.
CREATE TABLE tallylog_log (
    id       boolean PRIMARY KEY CHECK (id),
    size     bigint NOT NULL,
    frontier bytea NOT NULL,
    clock    bigint NOT NULL,
    hold     text
);
INSERT INTO tallylog_log VALUES (true, 0, '', 0, NULL);

-- Until when, in Unix milliseconds, a server that keeps losing the race asks the others to pause.
-- It is a sequence because setting one waits for no lock.
CREATE SEQUENCE tallylog_pause;

CREATE TABLE tallylog_entries (
    index        bigint PRIMARY KEY,
    digest_check integer NOT NULL,
    row_check    integer NOT NULL,
    digest       bytea NOT NULL UNIQUE,
    subject      bytea NOT NULL,
    annex        bytea NOT NULL,
    statement    bytea NOT NULL
);
CREATE INDEX tallylog_entries_subject ON tallylog_entries (subject, index);

-- The tree from level 4 up. The id is 64 * position + level.
CREATE TABLE tallylog_nodes (
    id        bigint PRIMARY KEY,
    row_check integer NOT NULL,
    hash      bytea NOT NULL
);

CREATE TABLE tallylog_heads (
    size      bigint PRIMARY KEY,
    time      bigint NOT NULL,
    row_check integer NOT NULL,
    root      bytea NOT NULL,
    signed    bytea NOT NULL
);
CREATE INDEX tallylog_heads_time ON tallylog_heads (time, size);

-- The key is the note's key minus 2^63, which keeps its order.
CREATE TABLE tallylog_notes (
    topic     text COLLATE "C",
    key       bigint,
    row_check integer NOT NULL,
    value     bytea NOT NULL,
    PRIMARY KEY (topic, key)
);
