//! The parts of an operation, and the errors that operations share.

use serde_json::{Map, Value, json};
use tallylog_scrapi::media_type::{JSON, PROBLEM_CBOR, PROBLEM_JSON};

use super::schemas::{described, named, text, whole};

/// Bodies by media type, each with its schema.
pub(super) type Content = Vec<(&'static str, Value)>;

const PROBLEMS: [(u16, &str); 12] = [
    (400, "The request is malformed, or the log's policy rejects the statement."),
    (401, "A token is missing, or is not one that may do this."),
    (403, "The token is a scoped auditor's, and this is not its issuers' alone."),
    (404, "The log has no such thing, or not yet."),
    (408, "The body did not arrive in time."),
    (409, "A policy statement does not follow the newest one."),
    (410, "The statement was erased or has expired. The detail names the notice's entry."),
    (413, "The body, the batch or the pack is past its limit."),
    (415, "The Content-Type or Content-Encoding is not taken."),
    (429, "The address or the issuer is past its limit. Try again."),
    (500, "The server met a fault of its own."),
    (503, "The server is full or halted, or cannot reach its store or key. Try again."),
];

pub(super) struct Operation {
    pub method: &'static str,
    pub path: String,
    pub object: Value,
}

impl Operation {
    pub fn get(path: &str, id: &str, summary: &str) -> Self {
        let object = json!({ "operationId": id, "summary": summary, "security": [] });
        Self { method: "get", path: path.to_owned(), object }.fails(&[429, 500, 503])
    }

    /// A registration.
    pub fn post(path: &str, id: &str, summary: &str, body: Content) -> Self {
        let mut post = Self { method: "post", ..Self::get(path, id, summary) };
        post.object["security"] = json!([{}, { "issuer": [] }]);
        post.object["requestBody"] = json!({ "required": true, "content": content(body) });
        post.fails(&[400, 401, 408, 413, 415])
    }

    pub fn about(mut self, description: &str) -> Self {
        self.object["description"] = description.into();
        self
    }

    /// On a private log it needs an auditor's token.
    pub fn reveals(mut self, is_private: bool) -> Self {
        self = self.fails(&[403]);
        if !is_private {
            return self;
        }
        self.object["security"] = json!([{ "auditor": [] }]);
        self.fails(&[401])
    }

    /// It says more to a client that has an auditor's token.
    pub fn may_reveal(mut self) -> Self {
        self.object["security"] = json!([{}, { "auditor": [] }]);
        self
    }

    pub fn segment(self, name: &str, schema: Value, about: &str) -> Self {
        self.parameter(name, "path", true, schema, about).fails(&[404])
    }

    pub fn query(self, name: &str, schema: Value, about: &str) -> Self {
        self.parameter(name, "query", false, schema, about)
    }

    pub fn needs(self, name: &str, schema: Value, about: &str) -> Self {
        self.parameter(name, "query", true, schema, about)
    }

    pub fn number(self, name: &str, about: &str) -> Self {
        self.query(name, whole(), about)
    }

    /// The parameter that chooses a signed head.
    pub fn under_head(self, name: &str) -> Self {
        self.number(name, "The size of a signed head. The default is the newest.").fails(&[404])
    }

    pub fn gives(self, media_type: &'static str, schema: Value) -> Self {
        let summary = format!("{}.", self.object["summary"].as_str().unwrap_or_default());
        self.answers(200, &summary, vec![(media_type, schema)])
    }

    pub fn gives_json(self, schema: &str) -> Self {
        self.gives(JSON, named(schema))
    }

    pub fn answers(mut self, status: u16, about: &str, body: Content) -> Self {
        self.object["responses"][status.to_string()] = response(about, body);
        self
    }

    /// Adds a header to an answer that was given before.
    pub fn header(mut self, status: u16, name: &str, header: Value) -> Self {
        self.object["responses"][status.to_string()]["headers"][name] = header;
        self
    }

    pub fn cached(self, how: &str) -> Self {
        self.header(200, "Cache-Control", always(json!({ "const": how })))
    }

    pub fn fails(mut self, statuses: &[u16]) -> Self {
        for status in statuses {
            let reference = json!({ "$ref": format!("#/components/responses/Problem{status}") });
            self.object["responses"][status.to_string()] = reference;
        }
        self
    }

    fn parameter(
        mut self,
        name: &str,
        place: &str,
        required: bool,
        schema: Value,
        about: &str,
    ) -> Self {
        let mut parameters = self.object["parameters"].as_array().cloned().unwrap_or_default();
        parameters.push(json!({
            "name": name, "in": place, "required": required, "description": about, "schema": schema,
        }));
        self.object["parameters"] = parameters.into();
        self.fails(&[400])
    }
}

pub(super) fn problems() -> Map<String, Value> {
    let problem = |(status, about): (u16, &str)| {
        let concise = bytes("A CBOR map with the title under -1 and the detail under -2.");
        let mut problem =
            response(about, vec![(PROBLEM_CBOR, concise), (PROBLEM_JSON, named("Problem"))]);
        match status {
            401 => problem["headers"]["WWW-Authenticate"] = always(json!({ "const": "Bearer" })),
            429 | 503 => problem["headers"]["Retry-After"] = always(whole()),
            _ => {}
        }
        (format!("Problem{status}"), problem)
    };
    PROBLEMS.into_iter().map(problem).collect()
}

/// A body that is not JSON.
pub(super) fn bytes(about: &str) -> Value {
    described(json!({ "type": "string", "format": "binary" }), about)
}

/// A header that the answer always has.
pub(super) fn always(schema: Value) -> Value {
    json!({ "required": true, "schema": schema })
}

pub(super) fn sometimes(when: &str) -> Value {
    json!({ "description": when, "schema": text() })
}

fn response(about: &str, body: Content) -> Value {
    let mut response = json!({ "description": about });
    if !body.is_empty() {
        response["headers"]["Cache-Control"] = always(json!({ "const": "no-store" }));
        response["content"] = content(body);
    }
    // A refusal for load comes before the router, which adds this.
    response["headers"]["X-Content-Type-Options"] = json!({ "schema": { "const": "nosniff" } });
    response
}

fn content(body: Content) -> Value {
    body.into_iter().map(|(media_type, schema)| (media_type, json!({ "schema": schema }))).collect()
}
