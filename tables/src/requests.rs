//! From a row to its events.

use std::ops::ControlFlow;

use jiff::Timestamp;
use serde_json::{Map, Value};
use tallylog_evidence::admission;
use tallylog_evidence::refusal::{ContentHash, Event, InputType, InvalidEvent, Kind};
use tallylog_scrapi::text::quoted;

use crate::error::{Error, Fault};
use crate::ids::{self, Ids};
use crate::mapping::{Form, Mapping};
use crate::source::{Row, folded};
use crate::table::Table;
use crate::{times, values};

/// One row's events.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Request {
    /// As in a [`Fault`].
    pub row: usize,
    /// Its ATTEMPT, and then its outcome if it has one.
    pub events: Vec<Event>,
}

/// A table with its mapping. It can be read many times, and gives the same events each time.
pub struct Requests {
    table: Table,
    mapping: Mapping,
    /// The place in a row of each of the mapping's fields.
    places: Vec<usize>,
}

impl Requests {
    /// Finds the mapped columns, and the order of day and month if some date proves it.
    ///
    /// # Errors
    /// If the time, the prompt or the outcome is not mapped, or a mapped column is not there.
    pub fn new(mut table: Table, mut mapping: Mapping) -> Result<Self, Error> {
        for (name, claim) in [("time", "time"), ("prompt", "prompt-hash"), ("outcome", "outcome")] {
            if mapping.field(claim).is_none() {
                return Err(Error::Invalid(format!("give --map {name}=COLUMN too")));
            }
        }
        let places = mapping.fields.iter().map(|field| table.place(&field.column));
        let places = places.collect::<Result<Vec<_>, _>>()?;
        let dates = mapping.field("date").or(mapping.field("time"));
        if let (None, Some(field)) = (mapping.clock.date_order, dates) {
            table.each(|row| {
                mapping.clock.date_order = row.names().nth(places[field]).and_then(times::order_of);
                mapping
                    .clock
                    .date_order
                    .map_or(ControlFlow::Continue(()), |_| ControlFlow::Break(()))
            })?;
        }
        Ok(Self { table, mapping, places })
    }

    /// Gives `visit` each row's events or fault, in order. Only a few bytes of each row are kept.
    ///
    /// # Errors
    /// If the rest of the file cannot be read.
    pub fn each(
        &mut self,
        issuer: &str,
        mut visit: impl FnMut(Result<Request, Fault>) -> ControlFlow<()>,
    ) -> Result<(), Error> {
        let (columns, is_delimited) = (self.table.columns().to_vec(), self.table.is_delimited());
        let (mut ids, now) = (Ids::default(), Timestamp::now().as_second().unsigned_abs());
        let (mapping, places) = (&self.mapping, &self.places[..]);
        self.table.each(|row| {
            let cells = Cells { row: &row, columns: &columns, mapping, places, issuer, now };
            visit(cells.check_shape(is_delimited).and_then(|()| cells.request(&mut ids)))
        })
    }
}

/// A row, by the mapping's fields.
struct Cells<'a> {
    row: &'a Row,
    columns: &'a [String],
    mapping: &'a Mapping,
    places: &'a [usize],
    issuer: &'a str,
    now: u64,
}

impl Cells<'_> {
    fn check_shape(&self, is_delimited: bool) -> Result<(), Fault> {
        let (row, width) = (self.row, self.columns.len());
        let problem = match &row.damage {
            Some(damage) => damage,
            None if !is_delimited => return Ok(()),
            None if row.filled_from(width) > 0 => {
                "has more cells than the header; a cell that holds the separator needs quotation \
                 marks around it"
            }
            None if self.places.iter().any(|at| *at >= row.cells.len()) => {
                "ends before a mapped column; a cell of several lines needs quotation marks around \
                 it, and a row that is no request must go"
            }
            None => return Ok(()),
        };
        Err(Fault::of_row(row.number, problem))
    }

    fn request(&self, ids: &mut Ids) -> Result<Request, Fault> {
        let time = self.time()?;
        let (mut attempt, kind) = (self.claims(Kind::Attempt)?, self.outcome()?);
        let prompt = attempt.get("prompt-hash").and_then(Value::as_str);
        let prompt = prompt.ok_or_else(|| self.fault("prompt-hash", "is empty"))?;
        let id = match self.text("id")? {
            None => ids.derive(self.issuer, time, prompt),
            Some("") => return Err(self.fault("id", "is empty")),
            Some(id) if values::is_rounded(id) => {
                return Err(self.fault("id", "was rounded by a spreadsheet; export it as text"));
            }
            Some(id) => ids.claim(id).ok_or_else(|| {
                self.fault(
                    "id",
                    "is an earlier row's too; give each its own, or leave out --map id",
                )
            })?,
        };
        let input_type = self.mapping.input_type.unwrap_or(InputType::Text);
        attempt.entry("input-type").or_insert(input_type.name().into());
        let mut events = vec![self.event(Kind::Attempt, &id, ("time", time), attempt)?];
        if let Some(kind) = kind {
            let mut claims = self.claims(kind)?;
            claims.insert("attempt-id".into(), id.as_str().into());
            let own = ids::of_outcome(self.issuer, time, &id);
            events.push(self.event(
                kind,
                &own,
                ("outcome-time", self.outcome_time(time)?),
                claims,
            )?);
        }
        Ok(Request { row: self.row.number, events })
    }

    fn time(&self) -> Result<Timestamp, Fault> {
        let text = match (self.text("date")?, self.text("time")?.unwrap_or_default()) {
            (_, "") => return Err(self.fault("time", "is empty")),
            // A spreadsheet keeps a date as its midnight.
            (Some(date), time) => format!("{} {time}", date.trim_end_matches(" 00:00:00.000")),
            (None, time) => time.to_owned(),
        };
        let fault = |problem: String| self.fault("time", &problem);
        self.mapping.clock.read(&text).map_err(|why| Fault { value: Some(text), ..fault(why) })
    }

    fn outcome_time(&self, start: Timestamp) -> Result<Timestamp, Fault> {
        let text = self.text("outcome-time")?.filter(|text| !text.is_empty());
        let time = text.map_or(Ok(start), |text| self.mapping.clock.read(text));
        time.map_err(|problem| self.fault("outcome-time", &problem))
    }

    fn outcome(&self) -> Result<Option<Kind>, Fault> {
        let word = folded(self.text("outcome")?.unwrap_or_default());
        match self.mapping.outcomes.iter().find(|(known, _)| *known == word) {
            Some((_, kind)) => Ok(*kind),
            None if word.is_empty() => Ok(None),
            None => values::outcome(&word).map(Some).ok_or_else(|| {
                let problem = format!(
                    "is no known outcome; say what it stands for with --outcome {}=DENY, =GENERATE \
                     or =ERROR",
                    quoted(&word)
                );
                self.fault("outcome", &problem)
            }),
        }
    }

    /// Those of this kind of event whose cells are not empty.
    fn claims(&self, kind: Kind) -> Result<Map<String, Value>, Fault> {
        let mut claims = Map::new();
        for field in self.mapping.fields.iter().filter(|field| field.kind == kind) {
            let whole = self.whole(&field.claim)?.unwrap_or_default();
            let (text, fault) = (whole.trim(), |problem| self.fault(&field.claim, problem));
            let value = match field.form {
                Form::Frame => continue,
                _ if text.is_empty() => continue,
                Form::Content => self.hash(whole).to_string().into(),
                Form::Text => with_line_feeds(text).into(),
                _ if values::is_nothing(text) => continue,
                Form::Hash => {
                    let hash = text.parse::<ContentHash>();
                    hash.map_err(|why| self.fault(&field.claim, &why.problem))?.to_string().into()
                }
                Form::InputType => text.to_lowercase().into(),
                Form::Score => values::score(text).map_err(fault)?.into(),
                Form::Truth => values::truth(text).map_err(fault)?.into(),
            };
            claims.insert(field.claim.clone(), value);
        }
        Ok(claims)
    }

    fn hash(&self, content: &str) -> ContentHash {
        let content = with_line_feeds(content);
        match &self.mapping.secret {
            Some(secret) => ContentHash::hmac_sha256(secret, content.as_bytes()),
            None => ContentHash::sha256(content.as_bytes()),
        }
    }

    /// It is checked as a log would check it, so that no row is refused after others were sent.
    fn event(
        &self,
        kind: Kind,
        id: &str,
        (time_field, time): (&str, Timestamp),
        mut claims: Map<String, Value>,
    ) -> Result<Event, Fault> {
        claims.insert("event-type".into(), kind.name().into());
        claims.insert("event-id".into(), id.into());
        claims.insert("timestamp".into(), time.to_string().into());
        claims.insert("issuer".into(), self.issuer.into());
        let invalid = |InvalidEvent { claim, problem, .. }| match claim.as_str() {
            "event-id" => self.fault("id", &problem),
            "timestamp" => self.fault(time_field, &problem),
            claim if self.mapping.field(claim).is_some() => self.fault(claim, &problem),
            claim => Fault::of_row(self.row.number, format!("has a claim {claim} that {problem}")),
        };
        let event = Event::from_json(&claims).map_err(invalid)?;
        admission::check_event(&event).map_err(invalid)?;
        let future = "is in the future; are --zone and --date-order right?";
        event.check_time(self.now).map_err(|_| self.fault(time_field, future))?;
        Ok(event)
    }

    fn text(&self, claim: &str) -> Result<Option<&str>, Fault> {
        Ok(self.whole(claim)?.map(str::trim))
    }

    /// `None` if the claim is not mapped.
    fn whole(&self, claim: &str) -> Result<Option<&str>, Fault> {
        let Some(field) = self.mapping.field(claim) else { return Ok(None) };
        match self.row.cells.get(self.places[field]) {
            Some(Err(problem)) => Err(self.fault(claim, problem)),
            Some(Ok(text)) => Ok(Some(text)),
            None => Ok(Some("")),
        }
    }

    fn fault(&self, claim: &str, problem: &str) -> Fault {
        let mut fault = Fault::of_row(self.row.number, problem);
        if let Some(field) = self.mapping.field(claim) {
            let at = self.places[field];
            let is_secret = matches!(self.mapping.fields[field].form, Form::Content | Form::Hash);
            let value = self.row.names().nth(at).filter(|text| !is_secret && !text.is_empty());
            (fault.column, fault.value) = (Some(self.columns[at].clone()), value.map(Into::into));
        }
        fault
    }
}

/// Saving a file on another system changes the line ends in its cells too.
fn with_line_feeds(text: &str) -> String {
    text.replace("\r\n", "\n").replace('\r', "\n")
}
