//! Reads text a line at a time, from any place in a file.

use backstitch_sdk::{Failure, Result};
use serde::{Deserialize, Serialize};

use file_transactions::fs::{BLOCK, File};
use file_transactions::{Digest, Path, changed};

/// The longest line or row, in bytes.
pub const MAX_LINE: usize = 16 << 20;

/// How a file spells a line end.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CodeUnits {
    /// As in ASCII. So do UTF-8 and the Windows code pages.
    Bytes,
    /// UTF-16, little-endian.
    Utf16Le,
    /// UTF-16, big-endian.
    Utf16Be,
}

impl CodeUnits {
    /// Those of a file that starts with `head`, and the length of its byte-order mark.
    /// The error says what the file is instead of text.
    pub fn detect(head: &[u8]) -> Result<(Self, usize), &'static str> {
        match head {
            [b'P', b'K', 3, 4, ..] => Err("a zip archive, such as an .xlsx or .ods workbook"),
            [0xD0, 0xCF, 0x11, 0xE0, ..] => Err("an .xls workbook"),
            [0x1F, 0x8B, ..] => Err("compressed with gzip"),
            [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => Err("in UTF-32"),
            [0xEF, 0xBB, 0xBF, ..] => Ok((Self::Bytes, 3)),
            [0xFF, 0xFE, ..] => Ok((Self::Utf16Le, 2)),
            [0xFE, 0xFF, ..] => Ok((Self::Utf16Be, 2)),
            [1..0x80, 0, 1..0x80, 0, ..] => Ok((Self::Utf16Le, 0)),
            [0, 1..0x80, 0, 1..0x80, ..] => Ok((Self::Utf16Be, 0)),
            _ => Ok((Self::Bytes, 0)),
        }
    }

    fn width(self) -> usize {
        if self == Self::Bytes { 1 } else { 2 }
    }

    fn unit(self, bytes: &[u8]) -> u16 {
        match self {
            Self::Bytes => bytes[0].into(),
            Self::Utf16Le => u16::from_le_bytes([bytes[0], bytes[1]]),
            Self::Utf16Be => u16::from_be_bytes([bytes[0], bytes[1]]),
        }
    }

    /// Turns UTF-16 into UTF-8, and leaves anything else as it is. Half of a surrogate pair becomes
    /// U+FFFD, and half of a unit gives `None`.
    pub fn decode(self, bytes: &[u8]) -> Option<Vec<u8>> {
        if self == Self::Bytes {
            return Some(bytes.into());
        }
        let units = bytes.chunks_exact(2).map(|pair| self.unit(pair));
        let text = String::from_iter(char::decode_utf16(units).map(|it| it.unwrap_or('\u{FFFD}')));
        bytes.len().is_multiple_of(2).then(|| text.into_bytes())
    }
}

/// The failure for what a file holds, at a line that counts from 1.
pub fn at_line(code: &str, path: &str, line: u64, cause: &str) -> Failure {
    let details = serde_json::json!({"path": path, "line": line});
    Failure::new(code, format!("{path}, line {line}: {cause}")).with_details(details)
}

/// Checks that UTF-8 may be added to a file that starts with `head`.
pub fn expect_appendable(path: &Path, head: &[u8], added: &[u8]) -> Result<()> {
    // The head may end in the middle of a character.
    let is_legacy = || str::from_utf8(head).is_err_and(|error| error.error_len().is_some());
    let what = match CodeUnits::detect(head) {
        Ok((CodeUnits::Bytes, _)) if added.is_ascii() || !is_legacy() => return Ok(()),
        Ok((CodeUnits::Bytes, _)) => "not in UTF-8",
        Ok(_) => "in UTF-16",
        Err(what) => what,
    };
    let message =
        format!("cannot add to {path}: it is {what}; save it as UTF-8, or use a new file");
    Err(Failure::new("encoding", message))
}

/// A place between two lines.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub struct Position {
    /// In bytes.
    pub offset: u64,
    /// How many lines come before it.
    pub line: u64,
    /// The file's size at the start. What is added later is not read, so a map may append to
    /// its own source.
    end: u64,
    units: CodeUnits,
}

/// A position that can be kept.
#[derive(Serialize, Deserialize)]
pub struct Bookmark {
    at: Position,
    /// Of the bytes just before, to notice that the file has been replaced.
    digest: String,
}

/// One line.
#[derive(Clone)]
pub struct Line<T = Vec<u8>> {
    /// Without its end. UTF-16 has become UTF-8.
    pub text: T,
    /// `\n`, `\r\n`, `\r`, or nothing at the end of the file.
    pub end: &'static str,
    /// Counts from 1.
    pub number: u64,
}

/// The bytes of a file that [`Lines`] reads.
pub trait Source {
    /// The length in bytes.
    fn size(&self) -> Result<u64>;

    /// `length` bytes from `offset` on, or fewer at the end.
    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>>;

    /// How many bytes to read at a time. At least 4, so that the first read shows the encoding.
    fn block_size(&self) -> u64;
}

impl Source for File {
    fn size(&self) -> Result<u64> {
        Ok(File::size(self)?)
    }

    fn read(&self, offset: u64, length: usize) -> Result<Vec<u8>> {
        Ok(File::read(self, offset, length)?)
    }

    fn block_size(&self) -> u64 {
        BLOCK as u64
    }
}

/// Splits a file at any kind of line end.
pub struct Lines {
    /// For messages.
    path: String,
    /// `None` if the buffer holds everything.
    file: Option<Box<dyn Source>>,
    buffer: Vec<u8>,
    /// Where `at` is in the buffer.
    start: usize,
    at: Position,
}

impl Lines {
    /// Starts at the bookmark, or else after any byte-order mark.
    pub fn open(path: &str, bookmark: Option<&Bookmark>) -> Result<Self> {
        let path = Path::follow(path)?;
        Self::new(path.to_string(), Box::new(path.open()?), bookmark)
    }

    /// Like [`open`](Self::open), for any source. `path` names it in messages.
    pub fn new(path: String, file: Box<dyn Source>, bookmark: Option<&Bookmark>) -> Result<Self> {
        let size = file.size()?;
        let Some(&Bookmark { at, ref digest }) = bookmark else {
            let head = file.read(0, size.min(file.block_size()) as usize)?;
            return Self::begin(path, Some(file), head, size);
        };
        let lines = Self {
            path,
            file: Some(file),
            buffer: Vec::new(),
            start: 0,
            at,
        };
        if size < at.end || at.end < at.offset || lines.bookmark()?.digest != *digest {
            return Err(changed(&lines.path, "between two pages"));
        }
        Ok(lines)
    }

    /// Reads `head` as if it were all of the file.
    pub fn over(path: &Path, head: &[u8]) -> Result<Self> {
        Self::begin(path.to_string(), None, head.into(), head.len() as u64)
    }

    fn begin(
        path: String,
        file: Option<Box<dyn Source>>,
        buffer: Vec<u8>,
        end: u64,
    ) -> Result<Self> {
        let (units, start) = CodeUnits::detect(&buffer).map_err(|what| {
            Failure::new(
                "encoding",
                format!("{path} is {what}; save it as text in UTF-8"),
            )
        })?;
        let at = Position {
            offset: start as u64,
            line: 0,
            end,
            units,
        };
        Ok(Self {
            path,
            file,
            buffer,
            start,
            at,
        })
    }

    /// The file.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// Where the next line begins.
    pub fn position(&self) -> Position {
        self.at
    }

    /// Whether the file says that it is Unicode. Only valid before the first line.
    pub fn is_marked(&self) -> bool {
        self.at.offset > 0 || self.at.units != CodeUnits::Bytes
    }

    /// Goes back to an earlier position.
    pub fn rewind(&mut self, to: Position) {
        match (self.start as u64).checked_sub(self.at.offset - to.offset) {
            Some(start) => self.start = start as usize,
            None => (self.buffer, self.start) = (Vec::new(), 0),
        }
        self.at = to;
    }

    /// Whether no line is left.
    pub fn is_done(&self) -> bool {
        self.at.offset >= self.at.end
    }

    /// Marks the position for a later call.
    pub fn bookmark(&self) -> Result<Bookmark> {
        let length = self.at.offset.min(256);
        let digest = Digest::of(match &self.file {
            Some(file) => file.read(self.at.offset - length, length as usize)?,
            None => Vec::new(),
        });
        Ok(Bookmark {
            at: self.at,
            digest,
        })
    }

    /// The next line.
    pub fn read(&mut self) -> Result<Option<Line>> {
        if self.is_done() {
            return Ok(None);
        }
        let (units, number) = (self.at.units, self.at.line + 1);
        let width = units.width();
        let mut length = 0;
        let end = loop {
            let rest = &self.buffer[self.start + length..];
            let found = match units {
                CodeUnits::Bytes => rest.iter().position(|byte| matches!(byte, b'\n' | b'\r')),
                _ => rest
                    .chunks_exact(2)
                    .position(|it| matches!(units.unit(it), 10 | 13)),
            };
            length += found.unwrap_or(rest.len() / width) * width;
            if found.is_some() {
                break match (self.unit_at(length)?, self.unit_at(length + width)?) {
                    (Some(13), Some(10)) => "\r\n",
                    (Some(13), _) => "\r",
                    _ => "\n",
                };
            } else if length > MAX_LINE {
                let cause = format!("the line is longer than {}MiB", MAX_LINE >> 20);
                return Err(at_line("size_limit", &self.path, number, &cause));
            } else if !self.refill()? {
                length = self.buffer.len() - self.start;
                break "";
            }
        };
        let text = units.decode(&self.buffer[self.start..][..length]);
        let broken = || at_line("encoding", &self.path, number, "it is not valid UTF-16");
        let text = text.ok_or_else(broken)?;
        let taken = length + end.len() * width;
        self.start += taken;
        (self.at.offset, self.at.line) = (self.at.offset + taken as u64, number);
        Ok(Some(Line { text, end, number }))
    }

    fn unit_at(&mut self, index: usize) -> Result<Option<u16>> {
        while self.buffer.len() < self.start + index + self.at.units.width() {
            if !self.refill()? {
                return Ok(None);
            }
        }
        Ok(Some(self.at.units.unit(&self.buffer[self.start + index..])))
    }

    /// Says whether there was more.
    fn refill(&mut self) -> Result<bool> {
        let offset = self.at.offset + (self.buffer.len() - self.start) as u64;
        let Some(file) = self.file.as_ref().filter(|_| offset < self.at.end) else {
            return Ok(false);
        };
        let block = file.read(
            offset,
            (self.at.end - offset).min(file.block_size()) as usize,
        )?;
        if block.is_empty() {
            return Err(changed(&self.path, "while it was being read"));
        }
        self.buffer.drain(..std::mem::take(&mut self.start));
        self.buffer.extend(block);
        Ok(true)
    }
}
