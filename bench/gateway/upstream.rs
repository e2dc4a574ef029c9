//! The stand-in model server. It shares the cores with the proxies, so it does as little as it can.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

use crate::load;

/// A timed stream's chunks say when they were sent, in nanoseconds since this.
pub static EPOCH: LazyLock<Instant> = LazyLock::new(Instant::now);
/// LiteLLM does not start without one.
pub const API_KEY: &str = "sk-bench-0123456789abcdef0123456789abcdef";
pub const TIMED_CHUNKS: usize = 300;
pub const STAMP: &str = "sent at ";
const CHUNK_PAUSE: Duration = Duration::from_millis(2);
const START: &str =
    r#"{"id":"chatcmpl-1","created":1790000000,"model":"m","system_fingerprint":"fp_1","#;

/// The prompt says what the answer is: `timed`, `open`, `long N` in MiB, or else a whole one.
pub fn request(prompt: &str) -> Vec<u8> {
    let stream = ["timed", "open", "long"].iter().any(|word| prompt.starts_with(word));
    let messages = [("system", &*"You are a careful assistant. ".repeat(20)), ("user", prompt)]
        .map(|(role, content)| serde_json::json!({"role": role, "content": content}));
    let body = serde_json::json!({"model": "m", "messages": messages, "stream": stream});
    let request =
        load::post("/v1/chat/completions", "application/json", body.to_string().as_bytes());
    let authorized = format!("\r\nauthorization: Bearer {API_KEY}\r\n");
    String::from_utf8(request).unwrap().replacen("\r\n", &authorized, 1).into_bytes()
}

/// Serves on a thread of its own until the process ends, and gives its URL.
pub fn start() -> String {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let socket = TcpSocket::new_v4().unwrap();
    socket.bind(([127, 0, 0, 1], 0).into()).unwrap();
    let listener = runtime.block_on(async { socket.listen(4096) }).unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        runtime.block_on(async {
            while let Ok((stream, _)) = listener.accept().await {
                tokio::spawn(serve(stream));
            }
        });
    });
    url
}

async fn serve(mut stream: TcpStream) -> std::io::Result<()> {
    static WHOLE: LazyLock<String> = LazyLock::new(|| {
        let text = "The answer has about a hundred words. ".repeat(14);
        let body = format!(
            r#"{START}"object":"chat.completion","choices":[{{"index":0,"message":{{"role":"assistant","content":"{text}","refusal":null}},"finish_reason":"stop"}}],"usage":{{"prompt_tokens":130,"completion_tokens":112,"total_tokens":242}}}}"#
        );
        format!(
            "HTTP/1.1 200 OK\r\ncontent-type: application/json\r\ncontent-length: {}\r\n\r\n{body}",
            body.len()
        )
    });
    stream.set_nodelay(true)?;
    let mut buffer = Vec::with_capacity(4096);
    while stream.read_buf(&mut buffer).await? > 0 {
        let Some(body) = load::whole_body(&buffer) else { continue };
        if str::from_utf8(body).unwrap().contains(r#""stream":true"#) {
            let body: serde_json::Value = serde_json::from_slice(body).unwrap();
            answer_in_pieces(&mut stream, body["messages"][1]["content"].as_str().unwrap()).await?;
        } else {
            stream.write_all(WHOLE.as_bytes()).await?;
        }
        buffer.clear();
    }
    Ok(())
}

async fn answer_in_pieces(stream: &mut TcpStream, prompt: &str) -> std::io::Result<()> {
    let head =
        "HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\ntransfer-encoding: chunked\r\n\r\n";
    stream.write_all((head.to_owned() + &word("First")).as_bytes()).await?;
    if let Some(mebibytes) = prompt.strip_prefix("long ") {
        let many = word(" word").repeat(256);
        for _ in 0..(mebibytes.parse::<usize>().unwrap() << 20) / many.len() {
            stream.write_all(many.as_bytes()).await?;
        }
    } else if prompt == "open" {
        // Until the caller leaves.
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            stream.write_all(word(" word").as_bytes()).await?;
        }
    } else {
        for _ in 0..TIMED_CHUNKS {
            tokio::time::sleep(CHUNK_PAUSE).await;
            let stamped = word(&format!("{STAMP}{}", EPOCH.elapsed().as_nanos()));
            stream.write_all(stamped.as_bytes()).await?;
        }
    }
    let end = event("{}", r#""stop""#) + &chunk("data: [DONE]\n\n") + &chunk("");
    stream.write_all(end.as_bytes()).await
}

fn word(text: &str) -> String {
    event(&format!(r#"{{"content":"{text}"}}"#), "null")
}

fn event(delta: &str, finish: &str) -> String {
    let choice =
        format!(r#"{{"index":0,"delta":{delta},"logprobs":null,"finish_reason":{finish}}}"#);
    chunk(&format!(
        "data: {START}\"object\":\"chat.completion.chunk\",\"choices\":[{choice}]}}\n\n"
    ))
}

fn chunk(text: &str) -> String {
    format!("{:x}\r\n{text}\r\n", text.len())
}
