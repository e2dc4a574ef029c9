//! A log in a throwaway PostgreSQL, with changed rows. Reading fails, or gives what was written.
//!
//! An input is edits of four bytes: a column, a row, a kind and a value.

#[allow(clippy::duplicate_mod, reason = "the end-to-end tests have their own")]
#[path = "../../tests/e2e/store/cluster.rs"]
mod cluster;

use std::sync::LazyLock;

use tallylog_merkle::Frontier;
use tallylog_store::{Location, open_postgres};

use self::cluster::Cluster;
use super::{released, shown};

const TABLES: [&str; 5] = ["log", "entries", "nodes", "heads", "notes"];
const MAX_EDITS: usize = 6;

struct Database {
    cluster: &'static Cluster,
    /// The table, name and type of each column.
    columns: Vec<Vec<String>>,
    sound: Vec<Option<String>>,
}

static DATABASE: LazyLock<Option<Database>> = LazyLock::new(|| {
    let cluster = Cluster::start()?.until_exit();
    cluster.sql("postgres", &String::from_utf8_lossy(&released("postgresql.sql")));
    let saved = TABLES.map(|name| format!("CREATE TABLE saved_{name} AS TABLE tallylog_{name};"));
    cluster.sql("postgres", &saved.concat());
    let columns =
        "SELECT substr(table_name, 7), column_name, data_type FROM information_schema.columns
                   WHERE table_name LIKE 'saved%' ORDER BY 1, 2";
    let columns = cluster.sql("postgres", columns);
    let columns =
        columns.lines().map(|line| line.split('|').map(str::to_owned).collect()).collect();
    Some(Database { cluster, columns, sound: answers(&cluster.url("postgres"))? })
});

pub fn check(input: &[u8]) -> bool {
    let (Some(database), (edits, [])) = (&*DATABASE, input.as_chunks()) else { return false };
    let undo = TABLES.map(|name| {
        format!("DELETE FROM tallylog_{name}; INSERT INTO tallylog_{name} TABLE saved_{name};")
    });
    let edits = edits.iter().take(MAX_EDITS).map(|edit| database.edit(*edit));
    database.cluster.sql("postgres", &undo.into_iter().chain(edits).collect::<String>());

    let url = database.cluster.url("postgres");
    let report = shown(tallylog_store::check(Location::Postgres(&url), &mut |_, _| Ok(())));
    let Some(answers) = answers(&url) else { return false };
    for (answer, sound) in answers.iter().zip(&database.sound) {
        assert!(answer.is_none() || answer == sound, "{answer:?}, where {sound:?} was written");
    }
    report.is_some_and(|report| report.flaw.is_none())
}

/// None without PostgreSQL.
pub fn seeds() -> Vec<Vec<u8>> {
    let edits = (0..5).map(|kind| vec![kind * 5, kind, kind, 1]);
    let all = [Vec::new(), vec![0; 4]].into_iter().chain(edits);
    all.filter(|_| DATABASE.is_some()).collect()
}

/// What a server would be told; `None` for each error. A row that is gone can only be missed, so
/// look-ups are tried but not compared.
fn answers(url: &str) -> Option<Vec<Option<String>>> {
    let store = shown(open_postgres(url))?;
    let text = |answer: &dyn std::fmt::Debug| format!("{answer:?}");
    shown(store.by_subject(&[0; 32], 0, 100));
    shown(store.head_at(u64::MAX));
    shown(store.head_covering(2));
    shown(store.last_note("cosignatures"));
    Some(vec![
        shown(store.tip()).map(|tip| text(&tip.map(|tip| tip.head))),
        shown(store.entries(0, 100, usize::MAX)).map(|entries| text(&entries)),
        shown(store.digests(0, 100)).map(|digests| text(&digests)),
        shown(store.nodes(&Frontier::nodes(7))).map(|nodes| text(&nodes)),
    ])
}

impl Database {
    /// SQL that makes the edit, unless a constraint forbids it.
    fn edit(&self, [column, row, kind, value]: [u8; 4]) -> String {
        let [table, name, form] = &self.columns[usize::from(column) % self.columns.len()][..]
        else {
            unreachable!("three columns were selected")
        };
        let place = format!("{value} * 7 % length({name})");
        let new = match (form.as_str(), kind % 4) {
            ("bytea", 0) => {
                format!("set_byte({name}, {place}, get_byte({name}, {place}) # {value})")
            }
            ("bytea", 1) => format!("substr({name}, 1, {value})"),
            ("bytea", _) => format!("{name} || {name}"),
            ("text", _) => format!("'{value}'"),
            (_, 0) => format!("{name} + {}", value.cast_signed()),
            (_, 1) => format!("{name} # (1::bigint << {})", value % 64),
            _ => format!("{value}"),
        };
        let table = format!("tallylog_{table}");
        let change = match kind % 4 {
            3 => format!("DELETE FROM {table}"),
            _ => format!("UPDATE {table} SET {name} = {new}"),
        };
        format!(
            "DO $$ BEGIN {change} WHERE ctid = (SELECT ctid FROM {table} AS one ORDER BY one
             OFFSET {row} % (SELECT count(*) FROM {table}) LIMIT 1);
             EXCEPTION WHEN OTHERS THEN NULL; END $$;"
        )
    }
}
