//! Audits a log, packs the evidence, and checks the pack as its recipient would.
//!
//! ```text
//! cargo run -p tallylog-client --example audit -- http://127.0.0.1:6962 trust.json
//! ```

use std::error::Error;
use std::io::Cursor;
use std::process::ExitCode;

use tallylog_client::audit::{Options, PackKeys, verify_pack};
use tallylog_client::evidence::audit::Completeness;
use tallylog_client::scrapi::Trust;
use tallylog_client::{Client, Endpoint};

#[tokio::main]
async fn main() -> Result<ExitCode, Box<dyn Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [url, trust] = arguments.as_slice() else {
        return Err("give the log's URL and its trust file".into());
    };
    let trust = Trust::parse(&std::fs::read(trust)?)?;
    let log = Client::new(Endpoint::new(url)?, trust.clone());

    let mut options = Options::default();
    options.scope.grace = 60;
    let report = log.audit(&options).await?;
    println!("{} {}", report.summary.verdict_name(), report.extent());
    for finding in &report.summary.findings {
        println!("{} Entries: {:?}", finding.kind.meaning(), finding.entries);
    }

    let mut pack = Cursor::new(Vec::new());
    log.pack(&options, &mut pack).await?;
    let checked = verify_pack(pack, &PackKeys::new(trust))?;
    println!("the pack, offline: {}", checked.report.summary.verdict_name());

    let is_complete = report.summary.verdict == Completeness::Complete;
    Ok(if is_complete { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
