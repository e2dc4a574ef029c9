//! The server's settings file. It is only read: no server is started.

#[allow(dead_code, reason = "only its parser is fuzzed")]
#[path = "../../cli/src/settings_file.rs"]
mod file;

use tallylog_scrapi::text;

use super::released;

const PASSWORD: &str = "a-password-that-no-input-guesses";

pub fn check(input: &[u8]) -> bool {
    let read = |bytes: &[u8]| file::parse::<tallylog_server::Config>(bytes);
    let Ok(text) = text::decode(input) else { return read(input).is_ok() };
    // The input's `@` stands for a password, wherever it has put the URL.
    let text = text.replace("postgres://@", &format!("postgres://u:{PASSWORD}@"));
    let described = |bytes: &[u8]| match read(bytes) {
        Ok(config) => Ok(format!("{config:?} {:?} {:?}", config.store, config.public_url)),
        Err(error) => Err(format!("{error:#}")),
    };
    let plain = described(text.as_bytes());
    if let Err(message) = &plain {
        let is_a_value =
            text.lines().all(|line| !line.contains(PASSWORD) || line.starts_with("store"));
        assert!(!is_a_value || !message.contains(PASSWORD), "{message}");
    }
    if !text.contains(['\r', '\0', '\u{feff}']) {
        let saved = format!("\u{feff}{}", text.replace('\n', "\r\n"));
        let saved: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
        assert_eq!(described(&saved), plain);
    }
    plain.is_ok()
}

pub fn seeds() -> Vec<Vec<u8>> {
    let own = ["store = 'postgres://@db/log'\n", "store = ['postgres://@db/log']\n"].map(Vec::from);
    [released("tallylog.toml"), released("other-settings.toml")].into_iter().chain(own).collect()
}
