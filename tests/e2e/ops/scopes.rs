//! A scoped auditor's token, on every route that the log describes.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Cursor, Read};

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use serde_json::{Value, json};
use tallylog_evidence::refusal::{ContentHash, Event, InputType};
use tallylog_scrapi::{Algorithm, Signer, Statement};

use crate::support::{Log, Reply, attempt, http, wait_for};

const OURS: &str = "urn:ours";
const THEIRS: &str = "urn:rival-secret";
const CATEGORY: &str = "THEIR-CATEGORY";
const MODEL: &str = "their-model";
const PROMPT: &[u8] = b"their prompt";
const NO_ONES_ID: &str = "00000000-0000-7000-8000-000000000000";

struct Tenants {
    log: Log,
    token: String,
    /// Our attempt, and theirs.
    attempts: [Event; 2],
    secrets: Vec<String>,
}

/// Entries 3 and 4 are our refusal, and 5 is our open attempt. All later ones are the rival's or the policy's.
fn tenants() -> Tenants {
    let log = Log::start_with(&["--private"]);
    let [ours, theirs] = [OURS, THEIRS].map(|name| log.add_issuer(name, Algorithm::EdDsa).0);
    let rivals = Event::attempt(THEIRS, &ContentHash::sha256(PROMPT), InputType::Text);
    let attempts = [attempt(OURS), rivals.claim("model-id", MODEL).build().unwrap()];
    let own = [attempts[0].clone(), attempts[0].deny().build().unwrap(), attempt(OURS)];
    log.register_all(&own.map(|event| event.sign(&ours).unwrap()));
    let refusal = attempts[1].deny().claim("risk-category", CATEGORY).build().unwrap();
    let other = [attempts[1].clone(), refusal, attempt(THEIRS), attempt(THEIRS)];
    log.register_all(&other.map(|event| event.sign(&theirs).unwrap()));
    // The rival also files notes under our attempt's subject, and under its own.
    log.register_all(&attempts.each_ref().map(|about| {
        Statement::sign(&theirs, THEIRS, &about.subject(), "text/plain", b"a note").unwrap()
    }));
    let token = log.cli(&["auditor", "token", "tenant", "--issuer", OURS]).ok().stdout;
    let id = attempts[1].id().to_string();
    let secrets =
        [THEIRS, CATEGORY, theirs.public_key().kid(), &id, MODEL].map(String::from).into();
    let tenants = Tenants { log, token: token.trim().into(), attempts, secrets };
    wait_for("the figures", || {
        let figures = tenants.get("/dashboard/figures").is(200).json();
        (figures["counted"] == figures["size"]).then_some(())
    });
    tenants
}

impl Tenants {
    fn get(&self, path: &str) -> Reply {
        self.ask("get", path, &self.token)
    }

    fn ask(&self, method: &str, path: &str, token: &str) -> Reply {
        let (method, url) = (method.to_uppercase().parse().unwrap(), self.log.url.clone() + path);
        Reply::to(http().request(method, url).bearer_auth(token))
    }

    /// Every way to fill in an operation's parameters with what could lead to the rival.
    fn requests(&self, template: &str, operation: &Value) -> Vec<String> {
        let mut requests = vec![format!("{template}?")];
        for parameter in operation["parameters"].as_array().into_iter().flatten() {
            let (name, is_required) =
                (parameter["name"].as_str().unwrap(), parameter["required"] == true);
            let values: Vec<String> = match (name, parameter["in"] == "path") {
                ("id", true) => (0..self.log.size()).map(|index| format!("1.{index}")).collect(),
                ("id", false) => self.attempts.iter().map(|one| one.id().to_string()).collect(),
                ("subject", _) => {
                    self.attempts.iter().map(Event::subject).chain(["policy".into()]).collect()
                }
                ("issuer", _) => vec![OURS.into(), THEIRS.into()],
                ("category", _) => vec![CATEGORY.into()],
                ("model", _) => vec![MODEL.into()],
                ("prompt", _) => vec![ContentHash::sha256(PROMPT).to_string()],
                ("from" | "to" | "outcome", _) => Vec::new(),
                ("grace", _) | (_, true) => vec!["0".into()],
                ("api-version" | "waitForCommit", _) => Vec::new(),
                _ if parameter["schema"]["type"] == "integer" => {
                    Vec::from_iter(is_required.then(|| "1".into()))
                }
                _ => {
                    panic!("{template}: say here what `{name}` could be, to lead to another issuer")
                }
            };
            let filled = |request: &String, value: &String| match request
                .replace(&format!("{{{name}}}"), value)
            {
                same if same == *request => format!("{request}{name}={value}&"),
                changed => changed,
            };
            let with = requests
                .iter()
                .flat_map(|request| values.iter().map(|value| filled(request, value)));
            requests = with.chain(requests.iter().filter(|_| !is_required).cloned()).collect();
        }
        requests
    }

    /// Whether it has a secret that the request did not, as it is or in hex or base64.
    fn reveals(&self, request: &str, reply: &Reply) -> bool {
        let mut bytes = reply.body.clone();
        if let Ok(mut pack) = zip::ZipArchive::new(Cursor::new(&reply.body)) {
            (0..pack.len()).for_each(|at| drop(pack.by_index(at).unwrap().read_to_end(&mut bytes)));
        }
        let text = format!("{:?}{}", reply.headers, String::from_utf8_lossy(&bytes));
        self.secrets.iter().filter(|secret| !request.contains(*secret)).any(|secret| {
            let encoded = (0..3).map(|skip| {
                let rest = &secret[skip..];
                BASE64_STANDARD.encode(&rest[..rest.len() / 3 * 3])
            });
            encoded.chain([secret.clone(), hex::encode(secret)]).any(|form| text.contains(&form))
        })
    }
}

#[test]
fn no_route_shows_a_scoped_token_anything_of_another_issuer() {
    let tenants = tenants();
    let operator = fs::read_to_string(tenants.log.data().auditor_token()).unwrap();
    let document = tenants.log.get("/openapi.json").json();
    let (mut revealing, mut guarded) = (BTreeSet::new(), BTreeSet::new());
    for (template, methods) in document["paths"].as_object().unwrap() {
        for (method, operation) in methods.as_object().unwrap() {
            if method == "get" && operation["security"].to_string().contains("auditor") {
                guarded.insert(template.as_str());
            }
            for request in tenants.requests(template, operation) {
                let reply = tenants.ask(method, &request, &tenants.token);
                assert!(!tenants.reveals(&request, &reply), "{request}: {}", reply.text());
                // It cannot even tell the rival's names from names that no one has.
                let blind = request
                    .replace(THEIRS, "urn:no-one")
                    .replace(&tenants.secrets[3], NO_ONES_ID)
                    .replace(MODEL, "no-model")
                    .replace(CATEGORY, "NO-CATEGORY")
                    .replace(&hex::encode(ContentHash::sha256(PROMPT).bytes()), &"0".repeat(64));
                if blind != request {
                    let other = tenants.ask(method, &blind, &tenants.token);
                    assert_eq!(
                        (reply.status, reply.text()),
                        (other.status, other.text()),
                        "{request}"
                    );
                }
                if tenants.reveals(&request, &tenants.ask(method, &request, operator.trim())) {
                    revealing.insert(template.as_str());
                }
            }
        }
    }
    // The same requests do find the rival with a token that may. These give only numbers.
    guarded.retain(|route| !["/dashboard/search", "/forgetting"].contains(route));
    assert_eq!(revealing, guarded);
}

#[test]
fn the_dashboard_and_the_proofs_serve_a_scoped_token_its_own_issuer() {
    let tenants = tenants();
    let figures = tenants.get("/dashboard/figures?grace=0").is(200).json();
    let own = json!({
        "issuer": OURS,
        "counts": { "ATTEMPT": 2, "DENY": 1, "GENERATE": 0, "ERROR": 0 },
        "refusal_rate": 1.0,
        "pending": 0,
        "unread": 0,
        "erased": 0,
        "findings": { "missing_outcome": 1 },
    });
    assert_eq!((&figures["chosen"], &figures["issuers"]), (&own, &json!([own])));
    assert_eq!((&figures["scope"], &figures["newest_unread"]), (&json!([OURS]), &json!([])));
    assert_eq!(figures["newest_findings"].as_array().unwrap().len(), 1);
    let periods = figures["timelines"][0]["periods"].as_object().unwrap().values();
    assert_eq!(periods.map(|period| period["ATTEMPT"].as_u64().unwrap()).sum::<u64>(), 2);
    tenants.get(&format!("/dashboard/figures?issuer={THEIRS}")).is(403);

    let totals = tenants.get("/dashboard/totals").is(200).json();
    assert_eq!((&totals["counts"], &totals["issuers"]), (&own["counts"], &json!([[OURS, 2]])));
    assert_eq!(totals["hashes"]["sha256"], 2);
    tenants.log.write("pack.zip", tenants.get("/dashboard/pack").is(200).body);
    let pack = tenants.log.cli(&["verify", "pack.zip", "--json"]).exits(3).json();
    assert_eq!((&pack["counts"], &pack["scope"]["issuer"]), (&own["counts"], &json!(OURS)));

    let found = tenants.get(&format!("/dashboard/search?id={}", tenants.attempts[0].id()));
    assert_eq!(found.is(200).json()["entries"], json!([3, 4]));
    let has_statement = |index| {
        tenants.get(&format!("/certnode/inclusion/1.{index}")).is(200).json()["statement"]
            .is_string()
    };
    assert_eq!([0, 3, 6].map(has_statement), [false, true, false]);
}
