//! The corpus that the Rust, Python and browser verifiers share, through `tallylog verify`.

use serde_json::Value;

use crate::support::{Run, repository, tallylog};

#[test]
fn every_case_gets_its_verdict() {
    let folder = repository().join("tests/conformance");
    let corpus: Value =
        serde_json::from_slice(&std::fs::read(folder.join("cases.json")).unwrap()).unwrap();
    let scratch = tempfile::tempdir().unwrap();
    let cases = corpus["cases"].as_array().unwrap();
    assert!(cases.len() > 50);
    let mut wrong = Vec::new();
    for case in cases {
        let mut command = tallylog(["verify", case["file"].as_str().unwrap(), "--json"]);
        let members = |name: &str| case[name].as_object().into_iter().flatten();
        for (name, value) in members("with").chain(members("question")) {
            command.arg(format!("--{}", name.replace('_', "-")));
            match value {
                Value::String(prompt) if name == "prompt" => {
                    std::fs::write(scratch.path().join("prompt"), prompt).unwrap();
                    command.arg(scratch.path().join("prompt"))
                }
                Value::String(text) => command.arg(text),
                Value::Number(seconds) => command.arg(format!("{seconds}s")),
                _ => &mut command,
            };
        }
        let ran = command.current_dir(&folder).run();
        let mut found = ran.json();
        let kinds = found["findings"].as_array().into_iter().flatten();
        found["findings"] = kinds.map(|finding| finding["kind"].clone()).collect();
        let outcome = ["valid", "invalid", "error", "inconclusive"][ran.code as usize];
        if case["outcome"] != outcome || members("audit").any(|(name, own)| found[name] != *own) {
            wrong.push(format!("{}: {outcome}\n{}", case["name"], ran.stdout));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
}
