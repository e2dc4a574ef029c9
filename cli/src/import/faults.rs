//! The rows that cannot be read, with like faults told once.

use serde::Serialize;
use tallylog_scrapi::text::{printable, quoted};
use tallylog_tables::Fault;

const MAX_KINDS: usize = 20;
const MAX_ROWS_LISTED: usize = 10;

#[derive(Default, Serialize)]
pub struct Faults {
    pub unreadable_rows: u64,
    faults: Vec<LikeFaults>,
}

#[derive(Serialize)]
struct LikeFaults {
    column: Option<String>,
    problem: String,
    /// Of the first row.
    value: Option<String>,
    count: u64,
    /// The first few.
    rows: Vec<usize>,
}

impl Faults {
    pub fn add(&mut self, Fault { row, column, value, problem, .. }: Fault) {
        self.unreadable_rows += 1;
        let is_full = self.faults.len() == MAX_KINDS;
        match self.faults.iter_mut().find(|like| like.column == column && like.problem == problem) {
            Some(like) => {
                like.count += 1;
                like.rows.extend((like.rows.len() < MAX_ROWS_LISTED).then_some(row));
            }
            None if is_full => {}
            None => {
                self.faults.push(LikeFaults { column, problem, value, count: 1, rows: vec![row] })
            }
        }
    }

    pub fn tell(&self, file: &str) {
        for LikeFaults { column, problem, value, count, rows } in &self.faults {
            let place = column.as_deref().map(|name| format!(", column {}", quoted(name)));
            let (place, what) =
                (place.unwrap_or_default(), value.as_deref().map_or("it".into(), quoted));
            note!("{file}, row {}{place}: {what} {}", rows[0], printable(problem));
            if *count > 1 {
                let others: Vec<_> = rows[1..].iter().map(ToString::to_string).collect();
                let rest = if *count > rows.len() as u64 { ", …" } else { "" };
                note!("  The same in {} more row(s): {}{rest}", count - 1, others.join(", "));
            }
        }
        let told: u64 = self.faults.iter().map(|like| like.count).sum();
        if told < self.unreadable_rows {
            note!("{} more row(s) have other faults.", self.unreadable_rows - told);
        }
    }
}
