//! The texts and media in a user's turn, as each API writes them.

use std::borrow::Cow;

use crate::api::Api;
use crate::encoding::from_base64;
use crate::json::Json;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Medium {
    Text,
    Image,
    Audio,
    Video,
    File,
}

/// A text, or a medium's bytes, or else the address that stands for them.
pub struct Part<'a>(pub Medium, pub Cow<'a, [u8]>);

/// A turn that holds only a tool's result has no parts, so the question before it counts.
pub fn of_newest_user_turn(api: Api, turns: Json<'_>) -> Vec<Part<'_>> {
    // Gemini also takes one turn, or one part, in place of a list of them.
    let listed = |json| Json::items(json).chain(Some(json).filter(|one| is_object(*one)));
    let users = listed(turns).filter_map(|turn| {
        let [role, content, parts, images] = turn.pick(["role", "content", "parts", "images"]);
        let is_users = role.text() == "user" || api == Api::Gemini && !role.is_set();
        let content = if api == Api::Gemini { parts } else { content };
        (is_users && (!content.source().is_empty() || images.is_set())).then_some((content, images))
    });
    let mut newest_first =
        Vec::from_iter(users).into_iter().rev().map(|(content, images)| match api {
            Api::Gemini => listed(content).filter_map(of_gemini).collect(),
            Api::Bedrock => content.items().filter_map(of_bedrock).collect(),
            Api::Ollama => of_ollama(content, images),
            _ if content.is_string() => vec![Part(Medium::Text, content.bytes())],
            _ => content.items().filter_map(of_openai_or_anthropic).collect(),
        });
    newest_first.find(|parts| !parts.is_empty()).unwrap_or_default()
}

pub fn of_ollama<'a>(text: Json<'a>, images: Json<'a>) -> Vec<Part<'a>> {
    let text = text.is_string().then(|| Part(Medium::Text, text.bytes()));
    let images = images.items().map(|image| Part(Medium::Image, decoded(image.bytes())));
    text.into_iter().chain(images).collect()
}

fn of_openai_or_anthropic(part: Json<'_>) -> Option<Part<'_>> {
    let [kind, text, source, audio, image, video, file, file_data] = part.pick([
        "type",
        "text",
        "source",
        "input_audio",
        "image_url",
        "video_url",
        "file",
        "file_data",
    ]);
    let medium = match &*kind.text() {
        "text" | "input_text" => return Some(Part(Medium::Text, text.bytes())),
        "image" | "image_url" | "input_image" => Medium::Image,
        "input_audio" => Medium::Audio,
        "video_url" => Medium::Video,
        "file" | "input_file" | "document" => Medium::File,
        _ => return None,
    };
    let [source_type, data, url] = source.pick(["type", "data", "url"]);
    let data = data.or(audio.get("data"));
    let links = [image.get("url"), image, video.get("url"), url, file.get("file_data"), file_data];
    let content = match links.into_iter().find(|link| link.is_string() && link.is_set()) {
        _ if source_type.text() == "text" => data.bytes(),
        _ if data.is_string() && data.is_set() => decoded(data.bytes()),
        Some(link) => behind(link.bytes()),
        None => part.sorted().into(),
    };
    Some(Part(medium, content))
}

fn of_gemini(part: Json<'_>) -> Option<Part<'_>> {
    let [text, inline, inline_snake, file, file_snake] =
        part.pick(["text", "inlineData", "inline_data", "fileData", "file_data"]);
    if text.is_set() {
        return Some(Part(Medium::Text, text.bytes()));
    }
    let media = Some(inline.or(inline_snake).or(file).or(file_snake)).filter(|m| m.is_set())?;
    let [kind, kind_snake, data, uri, uri_snake] =
        media.pick(["mimeType", "mime_type", "data", "fileUri", "file_uri"]);
    let medium = match kind.or(kind_snake).text().split('/').next() {
        Some("image") => Medium::Image,
        Some("audio") => Medium::Audio,
        Some("video") => Medium::Video,
        _ => Medium::File,
    };
    Some(Part(
        medium,
        if data.is_set() { decoded(data.bytes()) } else { uri.or(uri_snake).bytes() },
    ))
}

fn of_bedrock(block: Json<'_>) -> Option<Part<'_>> {
    let [text, guarded, image, audio, video, document] =
        block.pick(["text", "guardContent", "image", "audio", "video", "document"]);
    if let Some(text) = [text, guarded.at("text.text")].into_iter().find(|text| text.is_string()) {
        return Some(Part(Medium::Text, text.bytes()));
    }
    let media = [
        (Medium::Image, image.or(guarded.get("image"))),
        (Medium::Audio, audio),
        (Medium::Video, video),
        (Medium::File, document),
    ];
    let (medium, media) = media.into_iter().find(|(_, media)| media.is_set())?;
    let [bytes, stored, text] = media.get("source").pick(["bytes", "s3Location", "text"]);
    let content = match stored.get("uri").or(text) {
        _ if bytes.is_set() => decoded(bytes.bytes()),
        named if named.is_set() => named.bytes(),
        _ => block.sorted().into(),
    };
    Some(Part(medium, content))
}

fn is_object(json: Json<'_>) -> bool {
    json.source().starts_with('{')
}

/// The bytes in a `data:` URL, or any other link as it is.
fn behind(link: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    const MARK: &[u8] = b";base64,";
    let start = link.starts_with(b"data:").then(|| memchr::memmem::find(&link, MARK)).flatten();
    match start.map(|start| &link[start + MARK.len()..]) {
        Some(data) if !data.is_empty() => from_base64(data).unwrap_or_else(|| data.to_vec()).into(),
        _ => link,
    }
}

fn decoded(text: Cow<'_, [u8]>) -> Cow<'_, [u8]> {
    from_base64(&text).map_or(text, Cow::Owned)
}
