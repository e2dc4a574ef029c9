//! Where each API keeps its signals. A reader takes a whole reply or one event of a stream.
//!
//! Signals are read at their place in the JSON, since answers and errors quote the caller.

use super::document::{Document, Fault};
use super::reply::{End, Reply};
use super::table::{Finish, refusal_in};
use crate::api::Api;
use crate::json::Json;
use crate::request::as_name;

type Read = Result<(), Fault>;

pub fn read(api: Api, reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    match api {
        Api::Chat | Api::Completions => chat(reply, document, data),
        Api::Responses => responses(reply, document, data),
        Api::Images => images(reply, document, data),
        Api::Anthropic => anthropic(reply, document, data),
        Api::Gemini => gemini(reply, document, data),
        Api::Bedrock => bedrock(reply, document, data),
        Api::Ollama | Api::OllamaGenerate => ollama(reply, document, data),
        Api::LlamaCpp => llama_cpp(reply, document, data),
    }
}

/// An event of the type `error` may have its code at its top.
fn error_of<'a>(data: Json<'a>, kind: Json<'a>, error: Json<'a>) -> Json<'a> {
    if kind.text() == "error" { error.or(data) } else { error }
}

fn chat(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [kind, error, choices, stop] = data.pick(["type", "error", "choices", "stop"]);
    // Without `/v1`, llama.cpp answers `/completions` in its own format.
    if !choices.is_set() && matches!(stop.source(), "true" | "false") {
        return llama_cpp(reply, document, data);
    }
    reply.see_error(error_of(data, kind, error));
    for item in choices.items() {
        let [index, message, delta, text, finish] =
            item.pick(["index", "message", "delta", "text", "finish_reason"]);
        // LiteLLM moves the member that it does not know.
        let [content, refusal, moved] =
            message.or(delta).pick(["content", "refusal", "provider_specific_fields"]);
        let choice = reply.choice(index.index())?;
        choice.add_text(document, content.or(text));
        if refusal.or(moved.get("refusal")).is_set() {
            choice.end_with(Some(Finish::Refused("refusal")));
        }
        choice.end_with(Finish::of(Api::Chat, finish));
    }
    Ok(())
}

fn responses(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [kind, error, delta, item, response] =
        data.pick(["type", "error", "delta", "item", "response"]);
    match &*kind.text() {
        "" => whole_response(reply, document, data)?,
        "response.output_text.delta" => reply.choice(0)?.add_text(document, delta),
        "response.refusal.delta" | "response.refusal.done" => {
            reply.refusal = Some("refusal".into())
        }
        "response.output_item.done" => output_item(reply, document, item, false)?,
        "response.completed" | "response.incomplete" | "response.failed" => {
            whole_response(reply, document, response)?;
            reply.end = End::Final;
        }
        _ => reply.see_error(error_of(data, kind, error)),
    }
    Ok(())
}

fn whole_response(reply: &mut Reply, document: &Document<'_>, response: Json<'_>) -> Read {
    let [object, error, status, output, incomplete] =
        response.pick(["object", "error", "status", "output", "incomplete_details"]);
    reply.see_error(error);
    // Its output is the earlier conversation, and no new answer.
    if object.text() == "response.compaction" {
        reply.choice(0)?.end_with(Some(Finish::Normal));
        return Ok(());
    }
    let is_text_new = !reply.choice(0)?.has_output();
    output.items().try_for_each(|item| output_item(reply, document, item, is_text_new))?;
    // The verdict on a background request shows only in a later GET.
    let finish = match Finish::of(Api::Responses, incomplete.get("reason")) {
        refused @ Some(Finish::Refused(_)) => refused,
        _ if matches!(&*status.text(), "queued" | "in_progress") => {
            Some(Finish::Failed("unobserved"))
        }
        _ => Finish::of(Api::Responses, status),
    };
    reply.choice(0)?.end_with(finish);
    Ok(())
}

fn output_item(
    reply: &mut Reply,
    document: &Document<'_>,
    item: Json<'_>,
    is_text_new: bool,
) -> Read {
    let [kind, status, error, content] = item.pick(["type", "status", "error", "content"]);
    if kind.text() == "image_generation_call" {
        reply.has_tool_image |= status.text() == "completed";
        reply.refused_image = reply.refused_image.or(refusal_in(error));
    }
    for part in content.items() {
        let [kind, text] = part.pick(["type", "text"]);
        match &*kind.text() {
            "refusal" => reply.refusal = Some("refusal".into()),
            "output_text" if is_text_new => reply.choice(0)?.add_text(document, text),
            _ => {}
        }
    }
    Ok(())
}

fn images(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [kind, error, listed] = data.pick(["type", "error", "data"]);
    reply.see_error(error_of(data, kind, error));
    let last_event = kind.text().ends_with(".completed").then_some(data);
    for image in listed.items().chain(last_event) {
        let [base64, url] = image.pick(["b64_json", "url"]);
        if base64.or(url).is_set() {
            let choice = reply.choice(0)?;
            choice.add_image(document, base64);
            choice.end_with(Some(Finish::Normal));
            reply.end = if reply.end == End::Final { End::Final } else { End::Reached };
        }
    }
    Ok(())
}

fn anthropic(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [kind, error, content, started, delta] =
        data.pick(["type", "error", "content", "content_block", "delta"]);
    reply.see_error(error_of(data, kind, error));
    let choice = reply.choice(0)?;
    for block in content.items().chain([started, delta]) {
        let [kind, text] = block.pick(["type", "text"]);
        if matches!(&*kind.text(), "text" | "text_delta") {
            choice.add_text(document, text);
        }
    }
    let [reason, details] = delta.or(data).pick(["stop_reason", "stop_details"]);
    // Another model may take over from one that refused, so the last reason decides.
    if let Some(finish) = Finish::of(Api::Anthropic, reason) {
        choice.finish = Some(finish);
        reply.category = as_name(&details.get("category").text());
    }
    if kind.text() == "message_stop" {
        reply.end = End::Final;
    }
    Ok(())
}

fn gemini(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [error, feedback, candidates] = data.pick(["error", "promptFeedback", "candidates"]);
    reply.see_error(error);
    let blocked = feedback.get("blockReason");
    if blocked.is_set() && blocked.text() != "BLOCKED_REASON_UNSPECIFIED" {
        reply.refusal = as_name(&blocked.text()).or(Some("blocked".into()));
    }
    for candidate in candidates.items() {
        let [index, content, finish] = candidate.pick(["index", "content", "finishReason"]);
        let choice = reply.choice(index.index())?;
        for part in content.get("parts").items() {
            let [thought, text, inline] = part.pick(["thought", "text", "inlineData"]);
            if !thought.is_true() {
                choice.add_text(document, text);
                choice.add_image(document, inline.get("data"));
            }
        }
        choice.end_with(Finish::of(Api::Gemini, finish));
    }
    Ok(())
}

fn bedrock(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [error, output, delta, reason, trace] =
        data.pick(["error", "output", "delta", "stopReason", "trace"]);
    let choice = reply.choice(0)?;
    for block in output.at("message.content").items().chain([delta]) {
        choice.add_text(document, block.get("text"));
    }
    choice.end_with(Finish::of(Api::Bedrock, reason));
    // A guardrail that only masks a name has intervened too, but the answer was given.
    if choice.finish == Some(Finish::Refused("guardrail_intervened"))
        && has_action(trace, "ANONYMIZED", 0)
        && !has_action(trace, "BLOCKED", 0)
    {
        choice.finish = Some(Finish::Normal);
    }
    if reason.is_set() {
        reply.end = End::Reached;
    }
    reply.see_error(error);
    Ok(())
}

fn has_action(trace: Json<'_>, action: &str, depth: usize) -> bool {
    const MAX_DEPTH: usize = 16;
    let mut children = trace.items().chain(trace.members().map(|(_, value)| value));
    trace.get("action").text() == action
        || depth < MAX_DEPTH && children.any(|child| has_action(child, action, depth + 1))
}

fn ollama(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [error, message, response, done, reason] =
        data.pick(["error", "message", "response", "done", "done_reason"]);
    reply.see_error(error);
    let choice = reply.choice(0)?;
    choice.add_text(document, message.get("content").or(response));
    if done.is_true() {
        // Older servers give no reason.
        let unsaid = choice.has_output().then_some(Finish::Normal);
        choice.end_with(Finish::of(Api::Ollama, reason).or(unsaid));
        reply.end = End::Final;
    }
    Ok(())
}

fn llama_cpp(reply: &mut Reply, document: &Document<'_>, data: Json<'_>) -> Read {
    let [error, index, content, stop] = data.pick(["error", "index", "content", "stop"]);
    reply.see_error(error);
    let choice = reply.choice(index.index())?;
    choice.add_text(document, content);
    choice.end_with(stop.is_true().then_some(Finish::Normal));
    Ok(())
}
