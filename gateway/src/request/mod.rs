//! What a request asks. The prompt is its newest user turn, which is what an auditor can look up.
//!
//! The Python adapters hash the same bytes; `tests/conformance/prompts.jsonl` holds both to that.

mod form;
mod parts;

use std::borrow::Cow;

use hyper::HeaderMap;
use hyper::header::CONTENT_TYPE;
use tallylog_evidence::refusal::{ContentHash, InputType};
use tallylog_recorder::Hasher;

use self::parts::{Medium, Part};
use crate::api::Api;
use crate::encoding::Inflater;
use crate::json::Json;

/// The ATTEMPT goes to the caller in a header, and Node's client takes only 16 KiB of those.
const MAX_REFERENCES: usize = 100;

/// A request with nothing left of it but hashes, its model and who asked.
pub struct Asked {
    pub prompt: ContentHash,
    pub input_type: InputType,
    pub references: Vec<ContentHash>,
    /// How many references there are, if not all are listed.
    pub reference_count: Option<usize>,
    pub model: Option<String>,
    pub actor: Option<Vec<u8>>,
}

impl Asked {
    /// A body that cannot be read, or that inflates past `limit`, is the prompt as a whole.
    pub fn read(api: Api, headers: &HeaderMap, body: &[u8], limit: usize, hasher: &Hasher) -> Self {
        let plain = inflated(headers, body, limit);
        let plain = plain.as_deref().unwrap_or(body);
        let text = str::from_utf8(plain).ok().map(|text| text.trim_start_matches('\u{feff}'));
        if let Some(json) = text.and_then(Json::parse) {
            return Self::of_json(api, json, hasher);
        }
        let content_type = headers.get(CONTENT_TYPE).and_then(|value| value.to_str().ok());
        match content_type.and_then(|content_type| form::fields(content_type, plain)) {
            Some(fields) => Self::of_form(&fields, hasher),
            None => Self::of_whole(plain, hasher),
        }
    }

    fn of_json(api: Api, body: Json<'_>, hasher: &Hasher) -> Self {
        let [messages, input, prompt, contents, prefix, images, model, safety, user, metadata] =
            body.pick([
                "messages",
                "input",
                "prompt",
                "contents",
                "input_prefix",
                "images",
                "model",
                "safety_identifier",
                "user",
                "metadata",
            ]);
        // The route's own member comes first, so that another beside it cannot stand in for it.
        let asked = match api {
            Api::Gemini => contents,
            Api::Responses => input.or(messages).or(prompt),
            Api::Completions | Api::Images | Api::OllamaGenerate | Api::LlamaCpp => {
                prompt.or(prefix).or(messages)
            }
            _ => messages.or(input).or(prompt),
        };
        let turn = match api {
            Api::OllamaGenerate if asked.is_string() => parts::of_ollama(asked, images),
            _ => parts::of_newest_user_turn(api, asked),
        };
        let mut read = match turn {
            turn if !turn.is_empty() => Self::of_parts(&turn, hasher),
            _ if asked.is_string() || !asked.is_set() => Self::of_whole(&asked.bytes(), hasher),
            _ => Self::of_whole(&asked.sorted(), hasher),
        };
        let actor = safety.or(user).or(metadata.get("user_id")).bytes();
        read.actor = (!actor.is_empty()).then(|| actor.into_owned());
        read.model = as_name(&model.text());
        read
    }

    fn of_form(fields: &[(&str, &[u8])], hasher: &Hasher) -> Self {
        let field = |wanted| fields.iter().rfind(|(name, _)| *name == wanted).map(|field| field.1);
        let prompt = field("prompt").map(|text| Part(Medium::Text, text.into()));
        let images = fields.iter().filter(|(name, _)| matches!(*name, "image" | "image[]"));
        let images = images.map(|(_, bytes)| Part(Medium::Image, Cow::Borrowed(bytes)));
        Self {
            model: field("model").and_then(|name| as_name(str::from_utf8(name).ok()?)),
            actor: field("user").filter(|user| !user.is_empty()).map(<[u8]>::to_vec),
            ..Self::of_parts(&Vec::from_iter(prompt.into_iter().chain(images)), hasher)
        }
    }

    fn of_whole(prompt: &[u8], hasher: &Hasher) -> Self {
        Self::of_parts(&[Part(Medium::Text, prompt.into())], hasher)
    }

    fn of_parts(parts: &[Part<'_>], hasher: &Hasher) -> Self {
        let mut prompt = hasher.start();
        for (position, text) in parts.iter().filter(|part| part.0 == Medium::Text).enumerate() {
            prompt.update(if position > 0 { b"\n" } else { b"" });
            prompt.update(&text.1);
        }
        let media = parts.iter().filter(|part| part.0 != Medium::Text);
        let only = |allowed: &[Medium]| parts.iter().all(|part| allowed.contains(&part.0));
        let input_types = [
            (&[Medium::Text][..], InputType::Text),
            (&[Medium::Image], InputType::Image),
            (&[Medium::Text, Medium::Image], InputType::TextAndImage),
            (&[Medium::Audio], InputType::Audio),
            (&[Medium::Video], InputType::Video),
        ];
        let input_type = input_types.into_iter().find(|(media, _)| only(media));
        Self {
            prompt: prompt.finish(),
            input_type: input_type.map_or(InputType::Multimodal, |(_, input_type)| input_type),
            reference_count: Some(media.clone().count()).filter(|count| *count > MAX_REFERENCES),
            references: media.take(MAX_REFERENCES).map(|part| hasher.hash(&part.1)).collect(),
            model: None,
            actor: None,
        }
    }
}

/// A value that may go to the log as it is. Anything like prose is dropped: it may be a prompt.
pub fn as_name(text: &str) -> Option<String> {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"_.:/@+[]-".contains(&byte);
    ((1..=200).contains(&text.len()) && text.bytes().all(fits)).then(|| text.to_owned())
}

fn inflated(headers: &HeaderMap, body: &[u8], limit: usize) -> Option<Vec<u8>> {
    let mut inflater =
        Inflater::of(headers).filter(|found| !matches!(found, Inflater::Identity))?;
    let mut plain = Vec::new();
    let take = |piece: &[u8]| {
        plain.extend_from_slice(piece);
        plain.len() <= limit
    };
    inflater.push(body, take).ok()?;
    (plain.len() <= limit).then_some(plain)
}
