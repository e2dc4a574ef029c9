//! Flat JSON Lines: an object on each line, whose members are the columns.

use std::collections::HashMap;
use std::fmt;
use std::io::{BufRead, BufReader, Read};
use std::ops::ControlFlow;

use serde::Deserializer;
use serde::de::MapAccess;
use serde_json::value::RawValue;

use super::encoding::Text;
use super::row::{Cell, MAX_ROW_BYTES, Row, Visitor, bare, folded};
use crate::error::Error;

const MAX_COLUMNS: usize = 1000;

type Members<'a> = Vec<(String, &'a RawValue)>;

pub struct JsonLines {
    text: Text,
    pub columns: Vec<String>,
    /// By folded name.
    places: HashMap<String, usize>,
}

impl JsonLines {
    /// Reads every line, since a member may first appear in the last.
    pub fn open(mut text: Text) -> Result<Self, Error> {
        let (mut columns, mut places, mut first_fault) = (Vec::new(), HashMap::new(), None);
        each_line(&mut text, |number, members| {
            if let (Err(problem), None) = (&members, &first_fault) {
                first_fault = Some(format!("line {number} {problem}"));
            }
            for (name, _) in members.unwrap_or_default() {
                places.entry(folded(&name)).or_insert_with(|| {
                    columns.push(name);
                    columns.len() - 1
                });
            }
            if columns.len() > MAX_COLUMNS {
                ControlFlow::Break(())
            } else {
                ControlFlow::Continue(())
            }
        })?;
        match first_fault {
            Some(fault) if columns.is_empty() => Err(Error::Invalid(fault)),
            _ if columns.len() > MAX_COLUMNS => {
                Err(Error::Invalid(format!("it has more than {MAX_COLUMNS} different members")))
            }
            _ => Ok(Self { text, columns, places }),
        }
    }

    pub fn each(&mut self, visit: Visitor<'_>) -> Result<(), Error> {
        each_line(&mut self.text, |number, members| {
            let members = match members {
                Ok(members) => members,
                Err(problem) => {
                    return visit(Row { damage: Some(problem), ..Row::new(number, Vec::new()) });
                }
            };
            let mut cells = vec![None; self.columns.len()];
            for (name, value) in members {
                let Some(at) = self.places.get(&folded(&name)) else { continue };
                let is_repeat = cells[*at].is_some();
                cells[*at] = Some(if is_repeat { Err("is given twice") } else { cell(value) });
            }
            let cells = cells.into_iter().map(|cell| cell.unwrap_or(Ok(String::new())));
            visit(Row::new(number, cells.collect()))
        })
    }
}

fn each_line(
    text: &mut Text,
    mut visit: impl FnMut(usize, Result<Members<'_>, String>) -> ControlFlow<()>,
) -> Result<(), Error> {
    let (mut reader, mut line) = (BufReader::new(text.reader()?), Vec::new());
    for number in 1.. {
        line.clear();
        match reader.by_ref().take(MAX_ROW_BYTES as u64 + 1).read_until(b'\n', &mut line)? {
            0 => break,
            1..=MAX_ROW_BYTES => {}
            _ => return Err(Error::Invalid(format!("line {number} is past the limit of 16 MiB"))),
        }
        let line = String::from_utf8_lossy(&line);
        if !bare(&line).is_empty() && visit(number, members(bare(&line))).is_break() {
            break;
        }
    }
    Ok(())
}

/// Unlike a map, this keeps a repeated member, and every digit of a number.
fn members(line: &str) -> Result<Members<'_>, String> {
    struct InOrder;
    impl<'a> serde::de::Visitor<'a> for InOrder {
        type Value = Members<'a>;

        fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            f.write_str("an object")
        }

        fn visit_map<A: MapAccess<'a>>(self, mut map: A) -> Result<Members<'a>, A::Error> {
            std::iter::from_fn(|| map.next_entry().transpose()).collect()
        }
    }
    let mut parser = serde_json::Deserializer::from_str(line);
    let members = parser.deserialize_map(InOrder).and_then(|all| parser.end().map(|()| all));
    members.map_err(|_| "is not one whole JSON object, as each line must be".into())
}

fn cell(value: &RawValue) -> Cell {
    match value.get() {
        "null" => Ok(String::new()),
        text if text.starts_with('"') => {
            serde_json::from_str(text).map_err(|_| "has half of a surrogate pair")
        }
        text if text.starts_with(['{', '[']) => Err("is an object or a list, not a single value"),
        text => Ok(text.to_owned()),
    }
}
