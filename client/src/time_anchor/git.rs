//! Resolving a Gold Seal's git-tip anchors with the `git` program (goldseal@v1 section 8).

use std::collections::HashMap;
use std::fs::File;
use std::io::{self, BufRead, BufReader, Read, Seek};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tallylog_evidence::goldseal::GitAnchor;
use tallylog_evidence::{Status, Verdict};
use tallylog_scrapi::text::{quoted, url_without_secrets};
use tempfile::TempDir;
use url::Url;

const MAX_ANCHORS: usize = 16;

/// Adds a check named `git_anchor` to `verdict` for each anchor: whether a commit in the
/// repository's published history added a line with the anchored hash. It blocks.
///
/// Each repository is cloned, without a checkout, into a folder that is then removed. `mirror` is
/// used in place of the addresses in the seal. An anchor that cannot be resolved within `timeout`
/// is undetermined, and the verdict is then withheld.
pub fn resolve_git_anchors(
    anchors: &[GitAnchor],
    mirror: Option<&str>,
    timeout: Duration,
    verdict: &mut Verdict,
) {
    let deadline = Instant::now() + timeout;
    let mut clones = HashMap::new();
    let mut times = Vec::new();
    for anchor in anchors.iter().take(MAX_ANCHORS) {
        let address = mirror.unwrap_or(&anchor.repo);
        let clone = clones
            .entry(address)
            .or_insert_with(|| Repository::clone(address, mirror.is_some(), deadline));
        let found = clone.as_ref().map_err(String::clone).and_then(|clone| clone.find(anchor));
        let place = format!(
            "commit {} of {}",
            quoted(&anchor.commit),
            quoted(&url_without_secrets(address))
        );
        let seq = anchor.seq_id;
        let (status, detail) = match found {
            Ok(Ok(time)) => {
                times.push(serde_json::json!({ "seq_id": seq, "committed_at": time.to_string() }));
                let bound = format!("the chain up to seq {seq} existed no later than {time}");
                (Status::Passed, format!("{bound}, by {place}"))
            }
            Ok(Err(why)) => (Status::Failed, format!("{place} {why}")),
            Err(why) => (Status::Undetermined, format!("{place}: {why}")),
        };
        verdict.record("git_anchor", status, detail);
    }
    if anchors.is_empty() {
        verdict.record("git_anchor", Status::NotChecked, "the seal has no git-tip anchor");
    } else if anchors.len() > MAX_ANCHORS {
        let detail = format!("only the first {MAX_ANCHORS} anchors are resolved");
        verdict.record("git_anchor", Status::NotChecked, detail);
    }
    if times.len() < anchors.len().max(1) {
        verdict.withhold();
    }
    verdict.set_fact("witnessed", times);
    verdict.does_not_prove(
        "That a commit's date is true. Its committer sets it; only those who fetched the commit \
         then can vouch for it.",
    );
}

/// The address as a git anchor should hold it, so that others can resolve the anchor.
/// `github.com/x/y` becomes `https://github.com/x/y`.
///
/// # Errors
/// If [`resolve_git_anchors`] would not clone it, or it holds a secret.
pub fn public_git_address(address: &str) -> Result<String, &'static str> {
    let public = plain_address(address.trim()).ok_or(
        "give the https URL from which others can clone the repository; an SSH address or a \
         relative path in a seal is never resolved",
    )?;
    if Url::parse(&public).is_ok_and(|url| !url.username().is_empty() || url.password().is_some()) {
        return Err("the seal would publish the user name or password in it; leave them out");
    }
    Ok(public)
}

/// Other transports run programs or use the user's keys, so a seal cannot choose them.
fn plain_address(address: &str) -> Option<String> {
    let is_host = |host: &str| {
        let is_label = |label: &str| {
            label.starts_with(|c: char| c.is_ascii_alphanumeric())
                && label.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        host.contains('.') && host.split('.').all(is_label)
    };
    let is_whole = Path::new(address).is_absolute()
        || ["https://", "http://", "file://"].iter().any(|scheme| address.starts_with(scheme));
    match address.split_once('/') {
        _ if address.contains(char::is_control) => None,
        _ if is_whole => Some(address.to_owned()),
        Some((host, _)) if is_host(host) => Some(format!("https://{address}")),
        _ => None,
    }
}

struct Repository {
    folder: TempDir,
    deadline: Instant,
}

impl Repository {
    fn clone(address: &str, is_users: bool, deadline: Instant) -> Result<Self, String> {
        let address = match plain_address(address) {
            _ if is_users && Path::new(address).exists() => address.to_owned(),
            Some(plain) => plain,
            None if is_users => address.to_owned(),
            None => {
                return Err("only an https, http or file URL or an absolute path is taken from a \
                            seal; name the repository yourself with --repo"
                    .into());
            }
        };
        let clone = Self { folder: tempfile::tempdir().map_err(cannot_run)?, deadline };
        let mut command = git();
        if is_users {
            command.env("GIT_ALLOW_PROTOCOL", "https:http:file:ssh:git");
        } else {
            command.env("GIT_ALLOW_PROTOCOL", "https:http:file");
            // The user's settings may hold credentials, in helpers, headers, cookies or `.netrc`.
            command.env("GIT_CONFIG_NOSYSTEM", "1").env("GIT_CONFIG_GLOBAL", "/dev/null");
            command.env("HOME", clone.folder.path()).env_remove("SSH_ASKPASS").env_remove("NETRC");
            for name in ["ASKPASS", "CONFIG_COUNT", "CONFIG_PARAMETERS", "SSL_CERT", "SSL_KEY"] {
                command.env_remove(format!("GIT_{name}"));
            }
        }
        command.args(["-c", "http.lowSpeedLimit=1", "-c", "http.lowSpeedTime=30"]);
        command.args(["clone", "--quiet", "--bare", "--no-local", "--template=", "--", &address]);
        clone.run(command.arg(clone.folder.path()))??;
        Ok(clone)
    }

    /// The commit's date, or why it is no witness. The outer error is for no answer.
    fn find(&self, anchor: &GitAnchor) -> Result<Result<Timestamp, &'static str>, String> {
        let commit = anchor.commit.to_ascii_lowercase();
        if !(7..=64).contains(&commit.len()) || !commit.bytes().all(|c| c.is_ascii_hexdigit()) {
            return Ok(Err("is not a commit id"));
        }
        let absent = Ok(Err("is not in the history of any of its branches or tags"));
        let Ok(found) = self.ask(&["log", "-1", "--format=%H %ct", &commit, "--"])? else {
            return absent;
        };
        let found = first_line(found);
        // A branch or a tag may be named like a short commit id.
        let Some((id, time)) = found.split_once(' ').filter(|(id, _)| id.starts_with(&commit))
        else {
            return absent;
        };
        if first_line(self.ask(&["for-each-ref", "--count=1", "--contains", id])??).is_empty() {
            return absent;
        }
        let hash = hex::encode(anchor.entry_hash);
        let options = "diff-tree -r -m --root --text --unified=0 --no-ext-diff --no-textconv \
                       --no-renames --output-indicator-new=> -G";
        let arguments: Vec<_> = options.split(' ').chain([&hash, id, "--"]).collect();
        for line in BufReader::new(self.ask(&arguments)??).split(b'\n') {
            let line = line.map_err(cannot_run)?;
            if line.starts_with(b">") && String::from_utf8_lossy(&line).contains(&hash) {
                let time = time.parse().ok().and_then(|time| Timestamp::from_second(time).ok());
                return Ok(time.ok_or("has no readable date"));
            }
        }
        Ok(Err("adds no line with the anchored hash"))
    }

    fn ask(&self, arguments: &[&str]) -> Result<Result<File, String>, String> {
        let mut command = git();
        command.env("GIT_DIR", self.folder.path()).env("GIT_ALLOW_PROTOCOL", "");
        self.run(command.args(["-c", "log.showSignature=false"]).args(arguments))
    }

    /// What git printed, or its complaint. The outer error is for git not running to its end.
    fn run(&self, command: &mut Command) -> Result<Result<File, String>, String> {
        let mut run = || -> io::Result<Result<File, String>> {
            let (mut output, mut errors) = (tempfile::tempfile()?, tempfile::tempfile()?);
            let mut child =
                command.stdout(output.try_clone()?).stderr(errors.try_clone()?).spawn()?;
            let status = loop {
                match child.try_wait()? {
                    Some(status) => break status,
                    None if Instant::now() > self.deadline => {
                        child.kill().and_then(|()| child.wait())?;
                        return Err(io::ErrorKind::TimedOut.into());
                    }
                    None => std::thread::sleep(Duration::from_millis(10)),
                }
            };
            output.rewind().and_then(|()| errors.rewind())?;
            let complaint = || {
                let words: Vec<_> =
                    first_line(errors).split(' ').map(url_without_secrets).collect();
                format!("git says {}", quoted(&words.join(" ")))
            };
            Ok(status.success().then_some(output).ok_or_else(complaint))
        };
        run().map_err(cannot_run)
    }
}

/// Git, cut loose from the repository and the terminal that this process may be in.
fn git() -> Command {
    let mut command = Command::new("git");
    for name in
        ["DIR", "WORK_TREE", "INDEX_FILE", "OBJECT_DIRECTORY", "ALTERNATE_OBJECT_DIRECTORIES"]
    {
        command.env_remove(format!("GIT_{name}"));
    }
    command.env("GIT_TERMINAL_PROMPT", "0").env("GIT_NO_REPLACE_OBJECTS", "1").stdin(Stdio::null());
    command
}

fn first_line(file: File) -> String {
    let line = BufReader::new(file.take(4096)).split(b'\n').next().and_then(Result::ok);
    String::from_utf8_lossy(&line.unwrap_or_default()).trim().to_owned()
}

fn cannot_run(cause: io::Error) -> String {
    format!("git did not run to its end: {cause}")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_anchor_gets_an_address_that_others_can_clone_or_none() {
        let url = "https://git.example/x/y";
        for given in [url, "git.example/x/y", " git.example/x/y\n"] {
            assert_eq!(public_git_address(given).as_deref(), Ok(url));
        }
        for given in
            ["", "x/y", "./y", "../x/y", "git@git.example:x/y", "ssh://git.example/x", "-a.b/c"]
        {
            assert!(public_git_address(given).is_err_and(|why| why.contains("https")), "{given}");
        }
        let secret = public_git_address("https://token@git.example/x/y");
        assert!(secret.is_err_and(|why| why.contains("password")));
    }
}
