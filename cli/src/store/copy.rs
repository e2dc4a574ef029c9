//! `tallylog backup`, `restore` and `migrate`.

use std::fs::{self, File};
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde_json::json;
use tallylog_evidence::Status;
use tallylog_scrapi::{LogKeys, SignedHead, Statement, Trust};
use tallylog_server::{DataDir, write_file};
use tallylog_store::{Error, Head, Sources, Tip};

use super::{Direction, check, location};
use crate::exit::Exit;
use crate::files;
use crate::output::Output;

pub fn backup(
    data: &DataDir,
    url: &Option<String>,
    since: Option<&Path>,
    to: &Path,
    out: Output,
) -> Result<Exit> {
    // Read before the store and written after it: a server refuses a trust file that is newer than
    // its store, and a backup that broke off has none.
    let trust = files::read(&data.trust_file(), files::SMALL)?;
    let is_new = fs::read_dir(to).map_or(!to.exists(), |mut names| names.next().is_none());
    ensure!(is_new, "{} is there already; name a new folder for each backup", to.display());
    make_folder(to)?;
    if fs::canonicalize(to)?.starts_with(fs::canonicalize(data.path())?) {
        fs::remove_dir(to)?;
        anyhow::bail!("{} is inside the data folder; choose another place", to.display());
    }

    let copy = DataDir::new(to);
    let (folder, since) = (data.store(), since.map(|earlier| DataDir::new(earlier).store()));
    let tip =
        match tallylog_store::backup_since(location(url, &folder), since.as_deref(), &copy.store())
        {
            Ok(tip) => tip,
            Err(error) => {
                // Half a backup must not pass for one, nor keep a disk full.
                fs::remove_dir_all(copy.store()).and_then(|()| fs::remove_dir(to)).ok();
                return failed(error, out);
            }
        };
    let except = [&data.derived()[..], &[data.store(), data.trust_file()]].concat();
    copy_missing(data.path(), to, &except)?;
    files::write(&copy.trust_file(), &trust)?;
    done(&tip, out, || {
        say!("Copied {} entries to {}.", tip.head.size, to.display());
        say!("The copy holds the log's private keys: guard it as you do the data folder.");
    })
}

pub fn restore(
    from: &Path,
    archive: Option<String>,
    data: &DataDir,
    last: Option<&Path>,
    out: Output,
) -> Result<Exit> {
    let backup = DataDir::new(from);
    let trust = files::parse(&backup.trust_file(), Trust::parse)?;
    if data.trust_file().exists() {
        let name = |trust: &Trust| trust.log_keys().map(LogKeys::checkpoint_key).map(str::to_owned);
        let is_same = name(&files::parse(&data.trust_file(), Trust::parse)?) == name(&trust);
        ensure!(is_same, "{} is the data folder of another log", data.path().display());
    }
    let last = last.map(|path| read_head(path, &trust)).transpose()?;
    let mut sources = no_sources();
    (sources.stores, sources.archives) = (vec![backup.store()], Vec::from_iter(archive));
    let tip = match tallylog_store::restore_from(&mut sources, &data.store(), last.as_ref()) {
        Ok(tip) => tip,
        Err(error) => return failed(error, out),
    };
    copy_missing(from, data.path(), &[backup.store()])?;
    let forgotten = forget_again(data)?;
    done(&tip, out, || {
        say!("Restored {} entries in {}.", tip.head.size, data.path().display());
        if forgotten > 0 {
            say!("Dropped {forgotten} statement(s) again, which notices on the log name.");
        }
        say!("Serve this folder and no other copy of it.");
    })
}

pub fn no_sources<'a>() -> Sources<'a> {
    let mut sources = Sources::default();
    sources.stub =
        Some(|entry| Some(Statement::parse(&entry.statement).ok()?.issuer()?.to_owned().into()));
    sources
}

/// A copy may hold statements that its own notices name.
pub fn forget_again(data: &DataDir) -> Result<u64> {
    let store = tallylog_store::open_local(&data.store())?;
    tallylog_server::apply_notices(&*store)
        .context("the store is whole, but may hold erased or expired statements")
}

pub fn migrate(data: &DataDir, direction: &Direction, out: Output) -> Result<Exit> {
    let folder = data.store();
    let (from, to) = (location(&direction.from, &folder), location(&direction.to, &folder));
    // The source stops for good, so first make sure that it is whole and that these are its keys.
    let verdict = check::verdict(from, &files::parse(&data.trust_file(), Trust::parse)?)?;
    let mut essential =
        verdict.checks().iter().filter(|layer| check::ESSENTIAL.contains(&&*layer.name));
    if essential.any(|layer| layer.status != Status::Passed) {
        note!("Nothing was moved, because the source fails its check.");
        return Ok(out.verdict(&verdict));
    }
    let tip = match tallylog_store::migrate(from, to) {
        Ok(tip) => tip,
        Err(error) => return failed(error, out),
    };
    done(&tip, out, || {
        let (place, flag) = match direction.to {
            Some(_) => ("PostgreSQL", "with"),
            None => ("the data folder", "without"),
        };
        say!("Moved {} entries to {place}. The source can no longer grow.", tip.head.size);
        say!("Serve {} {flag} --store from now on.", data.path().display());
    })
}

/// A head or a receipt of this log.
fn read_head(path: &Path, trust: &Trust) -> Result<Head> {
    let verified = files::parse(path, |bytes| trust.verify_head(SignedHead::parse(bytes)?))?;
    let claims = verified.claims();
    let signed = verified.to_bytes().into();
    Ok(Head { size: claims.size, time: claims.time, root: claims.root, signed })
}

fn done(tip: &Tip, out: Output, words: impl FnOnce()) -> Result<Exit> {
    let Head { size, root, time, .. } = &tip.head;
    let time = tallylog_store::time::seconds(*time);
    out.result(
        &json!({ "head": { "size": size, "root": hex::encode(root), "time": time } }),
        words,
    );
    Ok(Exit::Done)
}

/// A store that is damaged or stale is evidence that fails. Anything else could not run.
pub fn failed(error: Error, out: Output) -> Result<Exit> {
    if !matches!(error, Error::Damaged(_) | Error::Behind(_) | Error::Stale(_)) {
        return Err(error.into());
    }
    out.error(&error.into());
    Ok(Exit::Failed)
}

/// Copies the files that `to` lacks, other than those in `except`. Secret ones stay secret.
fn copy_missing(from: &Path, to: &Path, except: &[PathBuf]) -> Result<()> {
    make_folder(to)?;
    for name in fs::read_dir(from).with_context(|| format!("cannot list {}", from.display()))? {
        let name = name?.file_name();
        let (source, target) = (from.join(&name), to.join(&name));
        if except.contains(&source) || name == "lost+found" {
            continue;
        }
        if source.is_dir() && !target.is_file() {
            copy_missing(&source, &target, except)?;
        } else if source.is_file() && !target.exists() {
            let is_secret = source.metadata()?.permissions().mode() & 0o077 == 0;
            write_file(&target, &files::read(&source, files::LARGE)?, is_secret)
                .with_context(|| format!("cannot write {}", target.display()))?;
        }
    }
    Ok(())
}

fn make_folder(path: &Path) -> Result<()> {
    let made = fs::DirBuilder::new().recursive(true).mode(0o700).create(path);
    let synced = made.and_then(|()| File::open(path.join(".."))?.sync_all());
    synced.with_context(|| format!("cannot make {}", path.display()))
}
