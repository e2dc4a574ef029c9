//! Time-stamping authorities, OpenTimestamps calendars and Bitcoin headers.
