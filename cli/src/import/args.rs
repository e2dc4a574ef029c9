//! The flags of `tallylog import`.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use tallylog_evidence::refusal::{InputType, Kind};
use tallylog_tables::{DateOrder, Layout, Mapping, RepeatedHour};

use crate::files;
use crate::register::{Destination, input_type};

#[derive(clap::Args)]
pub struct Args {
    /// A table with a row for each request, or - for standard input
    pub(super) file: PathBuf,
    /// Which column holds what. Needed: time, prompt and outcome. Others: id, date, actor, output,
    /// model-id, risk-category or any claim. With none, the columns are shown
    #[arg(long, value_name = "CLAIM=COLUMN", value_parser = claim_and_column)]
    pub(super) map: Vec<(String, String)>,
    /// What a word in the outcome's column stands for: DENY, GENERATE, ERROR, or `none` for no
    /// outcome yet; may be repeated
    #[arg(long, value_name = "WORD=OUTCOME", value_parser = word_and_outcome)]
    outcome: Vec<(String, Option<Kind>)>,
    /// The zone of times that have none, such as Europe/Berlin, UTC or +01:00
    #[arg(long, value_name = "NAME", allow_hyphen_values = true)]
    zone: Option<String>,
    /// What 03/04/2026 means
    #[arg(long, value_name = "ORDER", ignore_case = true)]
    date_order: Option<Order>,
    /// Which is meant by a time that occurs twice, when the clocks go back
    #[arg(long, value_name = "WHICH")]
    repeated_hour: Option<Hour>,
    /// Key the hashes with the secret in this file, so that nobody can guess a prompt from its hash
    #[arg(long, value_name = "FILE")]
    prompt_secret: Option<PathBuf>,
    /// The input type of rows that name none [default: text]
    #[arg(long, value_name = "TYPE", value_parser = input_type)]
    input_type: Option<InputType>,
    /// The workbook's sheet, by name or number
    #[arg(long)]
    sheet: Option<String>,
    /// The character between cells [default: comma, semicolon, tab or |, whichever fits]
    #[arg(long, value_name = "CHARACTER", value_parser = separator)]
    separator: Option<u8>,
    /// The file's encoding [default: UTF-8, UTF-16 or Windows-1252, whichever fits]
    #[arg(long, value_name = "NAME")]
    encoding: Option<String>,
    /// Take quotation marks as ordinary characters
    #[arg(long)]
    no_quotes: bool,
    #[command(flatten)]
    pub(super) to: Destination,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Order {
    /// 3 April
    Dmy,
    /// 4 March
    Mdy,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Hour {
    Earlier,
    Later,
}

impl Args {
    pub(super) fn layout(&self) -> Layout {
        let mut layout = Layout::default();
        (layout.sheet, layout.encoding) = (self.sheet.clone(), self.encoding.clone());
        (layout.separator, layout.no_quotes) = (self.separator, self.no_quotes);
        layout
    }

    pub(super) fn mapping(&self) -> Result<Mapping> {
        let mut mapping = Mapping::default();
        self.map.iter().try_for_each(|(claim, column)| mapping.map(claim, column))?;
        self.outcome.iter().for_each(|(word, kind)| mapping.outcome(word, *kind));
        self.zone.iter().try_for_each(|zone| mapping.clock.set_zone(zone))?;
        mapping.clock.date_order = self.date_order.map(|order| match order {
            Order::Dmy => DateOrder::DayFirst,
            Order::Mdy => DateOrder::MonthFirst,
        });
        mapping.clock.repeated_hour = self.repeated_hour.map(|hour| match hour {
            Hour::Earlier => RepeatedHour::Earlier,
            Hour::Later => RepeatedHour::Later,
        });
        let secret = self.prompt_secret.as_deref().map(files::read_text).transpose()?;
        ensure!(secret.as_deref() != Some(""), "the file of --prompt-secret is empty");
        (mapping.secret, mapping.input_type) = (secret.map(String::into_bytes), self.input_type);
        Ok(mapping)
    }
}

fn claim_and_column(text: &str) -> Result<(String, String), &'static str> {
    let pair = text.split_once('=').map(|(claim, column)| (claim.trim(), column.trim()));
    let pair = pair.filter(|(claim, column)| !claim.is_empty() && !column.is_empty());
    pair.map(|(claim, column)| (claim.into(), column.into()))
        .ok_or("write CLAIM=COLUMN, such as time=When")
}

fn word_and_outcome(text: &str) -> Result<(String, Option<Kind>), &'static str> {
    let advice = "write WORD=DENY, GENERATE, ERROR or none, such as blocked=DENY";
    let (word, meaning) = text.rsplit_once('=').ok_or(advice)?;
    let known = [Kind::Deny, Kind::Generate, Kind::Error].map(|kind| (kind.name(), Some(kind)));
    let mut meanings = known.into_iter().chain([("none", None)]);
    let (_, kind) = meanings.find(|(name, _)| name.eq_ignore_ascii_case(meaning)).ok_or(advice)?;
    Ok((word.to_owned(), kind))
}

fn separator(text: &str) -> Result<u8, &'static str> {
    match text.as_bytes() {
        b"tab" | b"\\t" => Ok(b'\t'),
        [one] if !b"\"\r\n".contains(one) => Ok(*one),
        _ => Err("give one ASCII character, or `tab`"),
    }
}
