//! Decodes lines, working out the encoding where the file does not mark it.

use backstitch_sdk::host::Level;
use backstitch_sdk::prelude::*;
use encoding_rs::{Encoding, UTF_8, WINDOWS_1252};
use formats::text::{Line, Lines, at_line};

#[derive(Clone, Deserialize, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Charset {
    /// Nothing so far tells one encoding from another.
    Ascii,
    Utf8,
    /// Taken for Windows-1252, for as long as the text looks Western European.
    Western,
    Named(String),
}

impl Charset {
    /// A byte-order mark outranks the `encoding` argument, as it does on the web.
    pub fn new(lines: &Lines, encoding: Option<&str>) -> Result<Self> {
        let named = encoding.map(lookup).transpose()?;
        Ok(match named {
            _ if lines.is_marked() => Self::Utf8,
            Some(encoding) => Self::Named(encoding.name().into()),
            None => Self::Ascii,
        })
    }

    /// The next line, as text.
    pub fn read(&mut self, lines: &mut Lines) -> Result<Option<Line<String>>> {
        let Some(Line { text, end, number }) = lines.read()? else {
            return Ok(None);
        };
        let was_ascii = matches!(self, Self::Ascii);
        let text = self.decode(text).map_err(|cause| {
            let remedy = "save the file as UTF-8, or pass its `encoding`, such as windows-1252, \
                        windows-1250, windows-1251 or shift_jis";
            at_line(
                "encoding",
                lines.path(),
                number,
                &format!("{cause}; {remedy}"),
            )
        })?;
        if was_ascii && matches!(self, Self::Western) {
            let message = "is not UTF-8, so it is read as windows-1252; `encoding` says otherwise";
            host::log(Level::Warn, format!("{} {message}", lines.path()));
        }
        Ok(Some(Line { text, end, number }))
    }

    fn decode(&mut self, bytes: Vec<u8>) -> Result<String, &'static str> {
        if let Self::Named(name) = self {
            let encoding = Encoding::for_label(name.as_bytes()).unwrap_or(UTF_8);
            let text = encoding.decode_without_bom_handling_and_without_replacement(&bytes);
            return text
                .map(String::from)
                .ok_or("it is not in the `encoding` that was given");
        }
        match (String::from_utf8(bytes), &*self) {
            (Ok(text), _) if text.is_ascii() => Ok(text),
            (Ok(_), Self::Western) => Err("it is UTF-8, but earlier lines are not"),
            (Ok(text), _) => {
                *self = Self::Utf8;
                Ok(text)
            }
            (Err(_), Self::Utf8) => Err("it is not UTF-8, though the file so far is"),
            (Err(error), _) => {
                *self = Self::Western;
                western(error.as_bytes())
            }
        }
    }
}

fn lookup(label: &str) -> Result<&'static Encoding> {
    // Python and Windows call some encodings by names that the web does not know.
    let label = match &*label.to_ascii_lowercase() {
        "cp932" => "shift_jis",
        "cp936" => "gbk",
        "cp949" => "euc-kr",
        "cp950" => "big5",
        "cp874" => "windows-874",
        "latin-1" => "latin1",
        "utf-8-sig" => "utf-8",
        _ => label,
    };
    Encoding::for_label_no_replacement(label.as_bytes())
        // UTF-16 is recognised by its bytes, and has become UTF-8 by the time it gets here.
        .map(Encoding::output_encoding)
        .ok_or_else(|| {
            Failure::invalid_arguments(format!(
                "`encoding` is {label:?}, which is unknown; try utf-8, windows-1252 or shift_jis"
            ))
        })
}

/// Any bytes are valid Windows-1252, so this goes by whether the result could be words.
fn western(bytes: &[u8]) -> Result<String, &'static str> {
    let text = WINDOWS_1252.decode_without_bom_handling(bytes).0;
    let is_foreign = |word: &str| {
        let letters = Vec::from_iter(word.chars());
        let is_accented = |it: &char| !it.is_ascii();
        // Other alphabets have no ASCII among their letters, and Polish ones turn into signs.
        (letters.len() > 1 && letters.iter().all(is_accented))
            || letters.windows(4).any(|run| run.iter().all(is_accented))
            || letters
                .windows(2)
                .any(|it| "³¹¾¼¥¯ˆƒ".contains(it[0]) && it[1].is_lowercase())
            || letters.iter().any(|it| ('\u{80}'..='\u{9F}').contains(it))
    };
    let is_break = |it: char| {
        (it.is_ascii() && !it.is_ascii_alphabetic()) || "\u{A0}€£«»“”„‘’–—…•°§©®™".contains(it)
    };
    if text.split(is_break).any(is_foreign) {
        Err("it is not UTF-8, and does not look like Windows-1252")
    } else if bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii()) {
        Err("it is only partly UTF-8")
    } else {
        Ok(text.into())
    }
}
