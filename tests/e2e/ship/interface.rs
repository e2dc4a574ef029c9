//! Everything that a script could use in release 1.0 is still there.
//!
//! One walk through a binary writes a line for each command, flag, variable, default, route, metric,
//! exit code and JSON member. Today's lines must include those that the released binary gave.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use serde_json::{Value, json};
use tallylog_scrapi::sha256;
use tempfile::TempDir;

use crate::support::{
    BINARY, Reply, Run, TRIAL, attempt, http, repository, wait_for, without_settings,
};

/// Each runs with `--json`, in this order, beside a log. `ID` is the refused attempt's.
const COMMANDS: &str = "
    key new issuer.pem
    key new --alg eddsa seal.pem
    key public issuer.pem
    key list
    issuer add urn:a --key issuer.pem
    issuer token urn:a
    issuer list
    issuer remove urn:a
    auditor token regulator
    auditor list
    auditor remove regulator
    trust fetch
    register refusal.jsonl --out saved
    audit --grace 0s --prompt prompt.txt
    record ID --out record.json
    verify record.json
    pack --out pack.zip
    verify pack.zip
    verify statement.cose
    inspect statement.cose
    inspect head.cose
    verify head.cose
    compare head.cose statement.cose
    register open.jsonl refusal.jsonl prompt.txt
    audit --grace 1h
    audit --grace 0s
    monitor --once --grace 0s
    seal mint ledger.jsonl --claim done --key seal.pem --out seal.json
    verify seal.json
    verify ledger.jsonl
    certnode mint --key issuer.pem --content prompt.txt --out receipt.json --jwks-out jwks.json
    verify receipt.json --jwks jwks.json --content prompt.txt
    verify certnode-head.json
    verify evidence-v1/violated.zip --trust evidence-v1/trust.json
    verify witness-v1/fork-proof.json --trust witness-v1/trust.json
    verify absent.cose
    key rotate
    check
    backup --out copy
    restore copy --data restored --last-head head.cose
    demo";

const LOG_ROUTES: &str = "/healthz /trust.json /.well-known/jwks.json /cosigned/checkpoints \
    /certnode/sth /certnode/inclusion/1.0 /certnode/consistency?first=1 /entries/1.999";

/// Results that were wrong in the release. Anyone can make a ledger, so one with no key gets no verdict.
const CORRECTED: [&str; 2] =
    ["verify ledger.jsonl --json .outcome: \"valid\"\n", "verify ledger.jsonl exits 0\n"];

struct Walk<'a> {
    binary: &'a str,
    dir: TempDir,
    lines: BTreeSet<String>,
}

#[test]
fn nothing_that_was_released_is_gone() {
    let path = repository().join("tests/fixtures/release-1.0/interface.txt");
    if let Ok(released) = std::env::var("RELEASED_BINARY") {
        fs::write(&path, Walk::through(&released).into_iter().collect::<String>()).unwrap();
    }
    let (released, today) = (fs::read_to_string(path).unwrap(), Walk::through(BINARY));
    let gone: String = released
        .split_inclusive('\n')
        .filter(|line| !today.contains(*line) && !CORRECTED.contains(line))
        .collect();
    assert!(released.lines().count() > 1000 && gone.is_empty(), "these are gone:\n{gone}");
}

impl<'a> Walk<'a> {
    fn through(binary: &'a str) -> BTreeSet<String> {
        let mut walk = Self { binary, dir: TempDir::new().unwrap(), lines: BTreeSet::new() };
        walk.help(&[]);
        let start = |line: &str| walk.command(line.split(' ')).start();
        let mut witness =
            start("witness --listen 127.0.0.1:0 --log tallylog-data/trust.json --interval 100ms");
        let peer = witness.listening().unwrap();
        let mut log = start(&format!(
            "serve --json --listen 127.0.0.1:0 --witness {peer}=tallylog-witness/witness.vkey"
        ));
        let greeting: Value = wait_for("the log", || serde_json::from_str(&log.stdout()).ok());
        walk.members("serve --json", &greeting);
        let url = greeting["url"].as_str().unwrap();
        wait_for("a cosignature", || {
            (get(url, "/cosigned/checkpoint").status == 200).then_some(())
        });

        walk.routes(url, &peer);
        walk.commands(url);
        walk.metrics("log", url);
        walk.metrics("witness", &peer);
        log.stop().ok();
        walk.lines
    }

    fn command<'b>(&self, args: impl IntoIterator<Item = &'b str>) -> Command {
        let mut command = without_settings(self.binary, args);
        command.current_dir(&self.dir);
        command
    }

    fn add(&mut self, line: String) {
        self.lines.insert(line + "\n");
    }

    /// The command, and then those under it.
    fn help(&mut self, words: &[&str]) {
        let text = self.command([words, &["-h"]].concat()).run().ok().stdout;
        let name = [&["tallylog"], words].concat().join(" ");
        self.add(name.clone());
        let mut items: Vec<(&str, String)> = Vec::new();
        let mut section = "";
        for line in text.lines().filter(|line| !line.is_empty()) {
            match line.len() - line.trim_start().len() {
                0 => section = line,
                2 | 6 => items.push((section, line.trim().into())),
                _ => items
                    .last_mut()
                    .into_iter()
                    .for_each(|(_, item)| *item += &format!(" {}", line.trim())),
            }
        }
        for (section, item) in items {
            let (usage, about) = item.split_once("  ").unwrap_or((&item, ""));
            if section == "Commands:" && usage != "help" {
                self.help(&[words, &[usage]].concat());
            }
            let flags = usage.split([' ', ',']).take_while(|word| !word.starts_with(['<', '[']));
            let Some(flag) = flags.clone().last().filter(|_| usage.starts_with('-')) else {
                continue;
            };
            let takes = if usage.contains('<') { " VALUE" } else { "" };
            flags
                .filter(|flag| flag.starts_with('-'))
                .for_each(|flag| self.add(format!("{name} {flag}{takes}")));
            for note in about.split('[').filter_map(|note| note.split_once(']')?.0.split_once(": "))
            {
                // A default that is described in words may be described in others.
                if note.0 != "default" || !note.1.contains(' ') {
                    for value in note.1.split(", ").map(|value| value.trim_end_matches('=')) {
                        self.add(format!(
                            "{name} {flag} {}: {value}",
                            note.0.replace("aliases", "alias")
                        ));
                    }
                }
            }
        }
    }

    fn routes(&mut self, url: &str, peer: &str) {
        let document = get(url, "/openapi.json").json();
        for (path, methods) in document["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap() {
                let route = format!("{} {path}", method.to_uppercase());
                for parameter in operation["parameters"].as_array().into_iter().flatten() {
                    self.add(format!("{route} takes {}", parameter["name"].as_str().unwrap()));
                }
                let types = |body: &Value| body["content"].as_object().cloned().unwrap_or_default();
                types(&operation["requestBody"])
                    .keys()
                    .for_each(|kind| self.add(format!("{route} takes {kind}")));
                for (status, answer) in operation["responses"].as_object().unwrap() {
                    types(answer)
                        .keys()
                        .for_each(|kind| self.add(format!("{route} gives {status} {kind}")));
                }
            }
        }
        for path in LOG_ROUTES.split(' ') {
            self.answer(&format!("GET {path}"), &get(url, path));
        }
        let token =
            fs::read_to_string(self.dir.path().join("tallylog-data/trial-issuer.token")).unwrap();
        let request = attempt(TRIAL);
        let refusal = request.deny().build().unwrap().to_json();
        for (path, body) in
            [("/entries", request.to_json()), ("/entries/batch", json!([refusal, {}]))]
        {
            let post = http().post(format!("{url}{path}")).bearer_auth(token.trim());
            let post = post
                .header("content-type", "application/json")
                .header("accept", "application/json");
            self.answer(&format!("POST {path}"), &Reply::to(post.body(body.to_string())));
        }

        let log =
            hex::encode(sha256(get(url, "/checkpoint").text().lines().next().unwrap().as_bytes()));
        for path in ["/", "/status", "/healthz", "/LOG/checkpoint", "/LOG/fork-proof"] {
            self.answer(&format!("witness GET {path}"), &get(peer, &path.replace("LOG", &log)));
        }
        let cosigned = get(url, "/cosigned/checkpoint").body;
        for path in ["/heads", "/add-checkpoint", "/fork-proofs"] {
            let post = http().post(format!("{peer}{path}")).body(cosigned.clone());
            self.answer(&format!("witness POST {path}"), &Reply::to(post));
        }
    }

    fn commands(&mut self, url: &str) {
        let write =
            |name: &str, bytes: &[u8]| fs::write(self.dir.path().join(name), bytes).unwrap();
        let request = attempt(TRIAL);
        let refusal = request.deny().claim("risk-category", "OTHER").build().unwrap();
        write(
            "refusal.jsonl",
            format!("{}\n{}\n", request.to_json(), refusal.to_json()).as_bytes(),
        );
        write("open.jsonl", attempt(TRIAL).to_json().to_string().as_bytes());
        write("prompt.txt", b"a prompt");
        let mut event = json!({ "prev_hash": "0".repeat(64), "seq_id": 1, "source_agent": "a", "tool_name": "Read" });
        event["entry_hash"] = hex::encode(sha256(event.to_string().as_bytes())).into();
        write("ledger.jsonl", event.to_string().as_bytes());
        write("statement.cose", &get(url, "/entries/1.1/statement").body);
        write("head.cose", &get(url, "/sth").body);
        write("certnode-head.json", &get(url, "/certnode/sth").body);
        for name in ["evidence-v1", "witness-v1"] {
            let fixture = repository().join("tests/fixtures").join(name);
            std::os::unix::fs::symlink(fixture, self.dir.path().join(name)).unwrap();
        }

        for line in COMMANDS.trim().lines().map(str::trim) {
            let args = line.replace("ID", &request.id().to_string());
            let ran = self.command(args.split(' ')).arg("--json").env("TALLYLOG_URL", url).run();
            self.add(format!("{line} exits {}", ran.code));
            for value in serde_json::Deserializer::from_str(&ran.stdout).into_iter() {
                self.members(&format!("{line} --json"), &value.unwrap());
            }
        }
    }

    fn metrics(&mut self, name: &str, url: &str) {
        for line in
            get(url, "/metrics").text().lines().filter_map(|line| line.strip_prefix("# TYPE "))
        {
            self.add(format!("{name} metric {line}"));
        }
    }

    fn answer(&mut self, request: &str, reply: &Reply) {
        self.add(format!("{request} answers {}", reply.status));
        if reply.header("content-type").contains("json") {
            self.members(&format!("{request} answers"), &reply.json());
        }
    }

    /// Each member with its type. Programs also go by the names of kinds, checks and verdicts.
    fn members(&mut self, source: &str, value: &Value) {
        let mut next = vec![(String::new(), value)];
        while let Some((path, value)) = next.pop() {
            let is_word = [".kind", ".verdict", ".outcome", ".result", ".checks[].name"];
            let kind = match value {
                Value::Object(members) if !members.is_empty() => {
                    next.extend(
                        members.iter().map(|(name, value)| (format!("{path}.{name}"), value)),
                    );
                    continue;
                }
                Value::Array(items) => {
                    next.extend(items.iter().map(|item| (format!("{path}[]"), item)));
                    "list".into()
                }
                Value::String(_) if is_word.contains(&path.as_str()) => value.to_string(),
                Value::String(_) => "text".into(),
                Value::Number(_) => "number".into(),
                Value::Bool(_) => "boolean".into(),
                Value::Object(_) => "object".into(),
                Value::Null => "null".into(),
            };
            self.add(format!("{source} {path}: {kind}"));
        }
    }
}

fn get(url: &str, path: &str) -> Reply {
    Reply::to(http().get(format!("{url}{path}")).header("accept", "application/json"))
}
