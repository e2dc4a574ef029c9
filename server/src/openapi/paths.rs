//! Every route.

use serde_json::{Value, json};
use tallylog_scrapi::media_type::{CBOR, CBOR_SEQ, COSE, JSON, JSON_LINES, RECEIPT, STATEMENT};

use super::operation::{Content, Operation, always, bytes, sometimes};
use super::schemas::{described, list, matching, named, text, whole};

const PLAIN: &str = "text/plain; charset=utf-8";
const FORGOTTEN: &str = "An erased or expired statement stands as its digest, a byte string of 32 \
                         bytes. A search leaves it out.";
const BRIEFLY: &str = "public, max-age=1";

pub(super) fn all(is_private: bool) -> Value {
    let groups = [
        ("Registering", vec![register(), register_batch()]),
        ("Entries", entries(is_private)),
        ("Heads", heads()),
        ("Issuers", issuers(is_private)),
        ("Keys", keys()),
        ("Checkpoints", checkpoints()),
        (
            "Tiles",
            [("", "get"), ("/cosigned", "getCosigned")].into_iter().flat_map(tiles).collect(),
        ),
        ("Time stamps", time_stamps()),
        ("CertNode", certnode()),
        ("Dashboard", dashboard(is_private)),
        ("Operation", operation()),
    ];
    let mut paths = json!({});
    for (tag, operations) in groups {
        for Operation { method, path, mut object } in operations {
            object["tags"] = json!([tag]);
            object["responses"].sort_all_objects();
            paths[path][method] = object;
        }
    }
    paths
}

fn register() -> Operation {
    let statement = || bytes("A signed statement: a COSE_Sign1 with its payload attached.");
    let body = vec![
        (COSE, statement()),
        (STATEMENT, statement()),
        (JSON, named("BarePayload")),
        (CBOR, bytes("A bare refusal event, as a CBOR map.")),
    ];
    let mut created = receipt("An inclusion receipt.");
    created.push((JSON, named("Registration")));
    let location = || always(described(json!({ "type": "string", "format": "uri" }), "The entry."));
    let id = "The entry's id, if `api-version` was given.";
    Operation::post("/entries", "register", "Register a statement or a bare payload", body)
        .about(
            "A bare payload needs its issuer's token, and the log wraps it in a statement. The \
             answer comes once the entry is on disk. The same bytes again get the same entry.",
        )
        .query("api-version", text(), "Any value asks for the exchange that pyscitt expects.")
        .query("waitForCommit", text(), "With `api-version`: `true` asks for 201, not 303.")
        .answers(201, "It is registered. `Accept` chooses the form.", created)
        .header(201, "Location", location())
        .header(201, "x-ms-ccf-transaction-id", sometimes(id))
        .answers(303, "It is registered, and its receipt is at `Location`.", Vec::new())
        .header(303, "Location", location())
        .header(303, "x-ms-ccf-transaction-id", always(named("EntryId")))
        .fails(&[409])
}

fn register_batch() -> Operation {
    let items = "Signed statements or bare events, each as it is or inside a byte string.";
    let mut body = vec![(CBOR_SEQ, bytes(items)), (JSON, named("BarePayloads"))];
    let lines = [
        JSON_LINES,
        "application/x-ndjson",
        "application/ndjson",
        "application/jsonlines",
        "application/x-jsonlines",
    ];
    body.extend(lines.map(|name| (name, bytes("One BarePayload on each line, or one array."))));
    let maps = "A map for each item: `status`, then `index`, `receipt` and, if the log wrapped it, \
                `statement`; or `title` and `detail`.";
    let results = vec![
        (CBOR_SEQ, bytes(maps)),
        (JSON_LINES, bytes("One BatchResult on each line.")),
        (JSON, list(named("BatchResult"))),
    ];
    Operation::post("/entries/batch", "registerBatch", "Register many at once", body)
        .about(
            "Each item stands or falls by itself. A body that cannot be split registers nothing.",
        )
        .answers(200, "A result for each item, in order. `Accept` chooses the form.", results)
        .header(200, "Retry-After", sometimes("Seconds to wait, if an item got 429 or 503."))
}

fn entries(is_private: bool) -> Vec<Operation> {
    let transparent = || bytes("The statement, with its receipt under label 394.");
    let count = "The most to give. The server may give fewer.";
    let page = |path, id, summary| {
        Operation::get(path, id, summary)
            .number("start", "The first index. The default is 0.")
            .number("count", count)
            .gives(CBOR_SEQ, bytes("Byte strings, each a statement as it is logged."))
            .header(200, "Link", sometimes("The next page, as `rel=\"next\"`, if there is one."))
            .reveals(is_private)
    };
    vec![
        of_entry(Operation::get("/entries/{id}", "getReceipt", "A fresh receipt")).answers(
            200,
            "The entry is in the log.",
            receipt("An inclusion receipt."),
        ),
        of_entry(Operation::get("/entries/{id}/statement", "getStatement", "A statement"))
            .answers(
                200,
                "The transparent statement.",
                vec![(COSE, transparent()), (STATEMENT, transparent())],
            )
            .fails(&[410])
            .reveals(is_private),
        page("/statements", "listStatements", "A page of statements").about(FORGOTTEN).query(
            "subject",
            text(),
            "Only statements with this CWT `sub`.",
        ),
        page("/attempts", "listAttemptEntries", "A page of the statements about an attempt")
            .about(
                "Those with the attempt's subject, and those that name its id under any other. \
                 The answer is 503 until the server's index covers the whole log.",
            )
            .needs("id", text(), "The attempt's id."),
        Operation::get("/policy", "listPolicy", "A page of the policy")
            .number("start", "The first sequence number. The default is 0.")
            .number("count", count)
            .under_head("size")
            .gives(CBOR_SEQ, bytes("Byte strings, each a policy statement with its receipt."))
            .reveals(is_private),
        Operation::get(
            "/forgetting",
            "getForgetting",
            "How far this server has carried out notices",
        )
        .gives_json("Forgetting")
        .reveals(is_private),
    ]
}

fn heads() -> Vec<Operation> {
    vec![
        Operation::get("/sth", "getHead", "A signed tree head")
            .about("The newest, unless one of the two parameters is given. Both together get 400.")
            .number("at", "The largest head whose time is at most this Unix time.")
            .number("covering", "The first head that holds this index.")
            .gives(COSE, bytes("A COSE_Sign1 whose payload is the root."))
            .fails(&[404]),
        Operation::get("/heads", "listHeads", "A page of heads, the last of each second")
            .about("An entry was registered at the time of the first of them that holds it.")
            .number("start", "Only heads larger than this. The default is 0.")
            .number("count", "The most to give, up to 1000.")
            .under_head("end")
            .gives(CBOR_SEQ, bytes("Byte strings, each a head, by size and up to that of `end`.")),
        Operation::get("/consistency", "getConsistency", "Proof that a head extends an older tree")
            .needs("first", whole(), "The older size, at most the newer.")
            .under_head("second")
            .answers(200, "The proof, under the newer head.", receipt("A consistency receipt.")),
    ]
}

fn issuers(is_private: bool) -> Vec<Operation> {
    let scoped = |path, id, summary| {
        let name = json!({ "type": "string", "examples": ["urn:tallylog:trial"] });
        let operation =
            Operation::get(path, id, summary).needs("issuer", name, "The issuer's name.");
        operation.under_head("size").reveals(is_private)
    };
    let parts = json!({ "head": text(), "proof": { "type": "object" }, "start": whole(), "frontier": list(text()) });
    let vouch = vec![(COSE, bytes("A vouch: a COSE_Sign1 of up to 8 KiB."))];
    let mut keep = Operation::post("/vouches", "addVouch", "Hand in a monitor's vouch", vouch);
    keep.object["security"] = json!([{}, { "auditor": [] }]);
    vec![
        scoped("/issuers/proof", "getIssuerProof", "One issuer's tree and policy, proved under a head")
            .number("by", "Start at the issuer's last entry that was registered by this Unix time.")
            .gives(JSON, json!({ "type": "object", "required": ["head", "proof", "start", "frontier"], "properties": parts })),
        scoped("/issuers/entries", "listIssuerEntries", "A page of one issuer's entries")
            .about(FORGOTTEN)
            .number("start", "A position in the issuer's tree. The default is 0.")
            .number("count", "The most to give.")
            .gives(CBOR_SEQ, bytes("Byte strings: the places, their joint path, then each statement.")),
        Operation::get("/vouches", "listVouches", "The newest vouches of each monitor")
            .gives(CBOR_SEQ, bytes("Byte strings, each a vouch.")),
        keep.reveals(is_private).gives(JSON, json!({ "type": "object" })),
    ]
}

fn keys() -> Vec<Operation> {
    vec![
        Operation::get("/trust.json", "getTrust", "The trust file")
            .about("It is the server's own word: compare it with a copy from elsewhere.")
            .gives_json("Trust"),
        Operation::get(
            "/.well-known/scitt-keys",
            "listKeys",
            "The receipt keys that are not revoked",
        )
        .gives(CBOR, bytes("A COSE Key Set, with the active key first.")),
        Operation::get("/.well-known/scitt-keys/{kid}", "getKey", "One of those keys")
            .segment("kid", matching("[A-Za-z0-9_-]+"), "The kid, as it is or in base64url.")
            .gives(CBOR, bytes("A COSE Key.")),
        Operation::get("/.well-known/jwks.json", "getJwks", "The same keys as a JWK Set")
            .gives_json("KeySet"),
    ]
}

fn checkpoints() -> Vec<Operation> {
    vec![
        Operation::get("/checkpoint", "getCheckpoint", "The newest head as a C2SP checkpoint")
            .gives(PLAIN, named("Checkpoint"))
            .cached(BRIEFLY),
        Operation::get("/cosigned/checkpoint", "getCosigned", "A checkpoint with cosignatures")
            .gives(PLAIN, named("Checkpoint"))
            .cached(BRIEFLY)
            .fails(&[404]),
        Operation::get("/cosigned/checkpoints", "listCosigned", "The recent cosigned checkpoints")
            .gives_json("Checkpoints")
            .cached(BRIEFLY),
    ]
}

/// An OpenAPI path parameter cannot hold a slash, so the one route is described in its two forms.
fn tiles((prefix, verb): (&str, &str)) -> [Operation; 2] {
    let index = "The index in groups of three digits, such as `007` or `x001/x234/067`. Its \
                 slashes may be sent as they are or as `%2F`.";
    let tile = |end: &str, id: &str, summary: &str| {
        let path = format!("{prefix}/tile/{{level}}/{{index}}{end}");
        let level = json!({ "examples": ["0", "entries"], "type": "string", "pattern": "^(entries|[0-9]+)$" });
        Operation::get(&path, &format!("{verb}{id}"), summary)
            .segment("level", level, "The tile's level, or `entries` for an entry bundle.")
            .segment("index", json!({ "type": "string", "examples": ["000"] }), index)
            .gives(
                "application/octet-stream",
                bytes("Hashes; in a bundle, statements' digests, each after a 16-bit length."),
            )
            .cached("public, max-age=31536000, immutable")
    };
    let width = json!({ "type": "integer", "minimum": 1, "maximum": 255, "examples": [1] });
    [
        tile("", "Tile", "A full C2SP tile"),
        tile(".p/{width}", "PartialTile", "A partial C2SP tile").segment(
            "width",
            width,
            "The number of hashes.",
        ),
    ]
}

fn time_stamps() -> Vec<Operation> {
    vec![
        Operation::get("/timestamps", "listStamps", "A page of heads with RFC 3161 time stamps")
            .number("start", "The smallest size of head. The default is 0.")
            .number("count", "The most to give. The server may give fewer.")
            .gives(JSON_LINES, bytes("One StampedHead on each line.")),
        Operation::get("/timestamps/latest", "getLatestStamp", "The newest stamped head")
            .gives_json("StampedHead")
            .fails(&[404]),
    ]
}

fn certnode() -> Vec<Operation> {
    let inclusion = "/certnode/inclusion/{id}";
    let first = json!({ "type": "integer", "minimum": 1, "maximum": u64::MAX });
    vec![
        Operation::get("/certnode/sth", "getCertNodeHead", "A head as a CertNode receipt")
            .under_head("size")
            .gives_json("CertNodeHead"),
        of_entry(Operation::get(inclusion, "getCertNodeInclusion", "An inclusion proof as JSON"))
            .gives_json("CertNodeInclusion")
            .may_reveal(),
        Operation::get(
            "/certnode/consistency",
            "getCertNodeConsistency",
            "A consistency proof as JSON",
        )
        .needs("first", first, "The older size, at most the newer.")
        .under_head("second")
        .gives_json("CertNodeConsistency"),
    ]
}

fn dashboard(is_private: bool) -> Vec<Operation> {
    let page = |path: &str, id: &str, summary: &str| {
        Operation::get(path, id, summary).gives("text/html; charset=utf-8", text()).header(
            200,
            "Content-Security-Policy",
            always(text()),
        )
    };
    let unstable = "It serves the built-in page, and may change with any release. It is the \
                    server's own word, and proves nothing.";
    let issuer = "Only this issuer's events.";
    let windowed = |operation: Operation| {
        let time = || json!({ "type": "string", "format": "date-time" });
        operation
            .query("issuer", text(), issuer)
            .query("from", time(), "The start of the date range.")
            .query("to", time(), "Its end, which is not in it.")
            .reveals(is_private)
    };
    let filtered = |operation: Operation| {
        let outcomes = json!({ "enum": ["DENY", "GENERATE", "ERROR", "none", "several"] });
        windowed(operation.about(unstable))
            .query("model", text(), "Only attempts with this `model-id`.")
            .query("outcome", outcomes, "Only attempts with this first outcome, none or several.")
            .query("category", text(), "Only refusals with this `risk-category`.")
            .query("prompt", text(), "Only attempts with one of these hashes, between commas.")
    };
    vec![
        page("/", "getDashboard", "The dashboard"),
        page("/verify.html", "getVerifier", "The offline verifier"),
        Operation::get("/dashboard/status", "getStatus", "The state of the server")
            .about(unstable)
            .gives_json("Status"),
        Operation::get("/dashboard/figures", "getFigures", "The server's own count of events")
            .about(unstable)
            .query("issuer", text(), issuer)
            .number("grace", "The seconds for which an unpaired event is only pending.")
            .gives_json("Figures")
            .reveals(is_private),
        Operation::get("/dashboard/search", "search", "The entries about an event")
            .about(unstable)
            .needs("id", text(), "The event's id.")
            .query("issuer", text(), issuer)
            .gives_json("Found")
            .reveals(is_private),
        filtered(Operation::get("/dashboard/requests", "getRequests", "Requests, newest first"))
            .number("before", "Only attempts below this entry.")
            .number("count", "The most requests to give.")
            .gives_json("Requests"),
        filtered(Operation::get("/dashboard/totals", "getTotals", "What those requests add up to"))
            .gives_json("Totals"),
        windowed(Operation::get("/dashboard/pack", "getPack", "An evidence pack"))
            .about("As `tallylog pack` makes it, and scoped if it is for one issuer.")
            .gives("application/zip", bytes("The pack."))
            .fails(&[404, 413]),
    ]
}

fn operation() -> Vec<Operation> {
    vec![
        Operation::get("/healthz", "getHealth", "Whether the log can register")
            .gives_json("Health"),
        Operation::get("/metrics", "getMetrics", "Prometheus metrics")
            .gives("application/openmetrics-text; version=1.0.0; charset=utf-8", text()),
        Operation::get("/openapi.json", "getOpenApi", "This document")
            .gives(JSON, json!({ "type": "object" })),
    ]
}

fn of_entry(operation: Operation) -> Operation {
    operation.segment("id", named("EntryId"), "The entry.").under_head("size")
}

/// The second type goes only to a client whose `Accept` names it.
fn receipt(about: &str) -> Content {
    vec![(COSE, bytes(about)), (RECEIPT, bytes(about))]
}
