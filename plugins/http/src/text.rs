//! Tells text from bytes, and decodes it.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};

/// What `Content-Type` says.
pub struct ContentType {
    media: String,
    charset: Option<&'static Encoding>,
}

impl ContentType {
    pub fn parse(header: Option<&str>) -> Self {
        let header = header.unwrap_or("").to_ascii_lowercase();
        let mut parts = header.split(';').map(str::trim);
        let media = parts.next().unwrap_or("").into();
        let charset = parts.find_map(|part| part.strip_prefix("charset="));
        let charset = charset
            .and_then(|it| Encoding::for_label_no_replacement(it.trim_matches('"').as_bytes()));
        Self { media, charset }
    }

    pub fn is_json(&self) -> bool {
        self.media.ends_with("/json") || self.media.ends_with("+json")
    }

    pub fn is_gzip(&self) -> bool {
        self.media.ends_with("gzip")
    }

    /// The body as text, unless it is bytes. Many servers add a `charset` to all that they send,
    /// so the bytes must bear it out.
    pub fn text<'a>(&self, bytes: &'a [u8]) -> Option<Cow<'a, str>> {
        let (media, is_utf8) = (&*self.media, str::from_utf8(bytes).is_ok());
        let is_markup = ["/xml", "+xml", "script", "yaml", "csv", "urlencoded"]
            .iter()
            .any(|it| media.ends_with(it));
        let is_named_text =
            self.is_json() || media.starts_with("text/") || (is_markup && self.charset.is_some());
        if !is_named_text && self.charset.is_none() {
            let is_text = is_utf8 && !bytes.contains(&0) && media != "application/octet-stream";
            return is_text.then(|| self.decode(bytes).0);
        }
        let (text, is_damaged) = self.decode(bytes);
        let is_control = |it: char| it.is_ascii_control() && !"\t\n\x0C\r\x1A\x1B".contains(it);
        let is_named_bytes = ["image/", "audio/", "video/", "font/", "application/pdf"]
            .iter()
            .any(|it| media.starts_with(it));
        let is_text = if is_named_text {
            is_utf8 || !text.contains('\0')
        } else if is_utf8 {
            !text.contains('\0')
        } else {
            !is_damaged && !is_named_bytes && !text.contains(is_control)
        };
        is_text.then_some(text)
    }

    /// Also says whether anything became U+FFFD.
    pub fn decode<'a>(&self, bytes: &'a [u8]) -> (Cow<'a, str>, bool) {
        // A byte-order mark outranks the charset. Windows-1252 is the web's last resort.
        let guess = || {
            if is_mostly_utf8(bytes) {
                UTF_8
            } else {
                WINDOWS_1252
            }
        };
        let (text, _, is_damaged) = self.charset.unwrap_or_else(guess).decode(bytes);
        (text, is_damaged)
    }
}

/// One character that was cut short must not make all the others Windows-1252.
fn is_mostly_utf8(bytes: &[u8]) -> bool {
    let (mut whole, mut stray) = (0, 0);
    for chunk in bytes.utf8_chunks() {
        whole += chunk.valid().bytes().filter(|it| *it >= 0xC0).count();
        // The start of an emoji spells nothing in Windows-1252.
        stray += match chunk.invalid() {
            [] | [0xF0, 0x9F, ..] => 0,
            _ => 1,
        };
    }
    // Half of a surrogate pair counts as three stray bytes.
    let is_surrogate = |it: &&[u8]| matches!(it, [0xED, 0xA0..=0xBF, 0x80..=0xBF]);
    stray <= whole + 3 * bytes.windows(3).filter(is_surrogate).count()
}
