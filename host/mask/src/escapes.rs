//! Decodes percent-encoding and JSON escapes anywhere in a text.
//!
//! Encoders disagree on which characters to escape, so the text is decoded rather than every
//! encoding of a value searched for.

use std::ops::Range;

/// How many times text is decoded. JSON that is quoted in JSON, in a URL, has three layers.
const MAX_LAYERS: usize = 4;

/// The longest escape, that of a surrogate pair.
const LONGEST: usize = r"\ud83d\ude00".len();

/// How many bytes one byte of a value may take in a stream, as `\u0041` does with each byte percent-encoded.
pub const MAX_GROWTH: usize = 18;

/// Some text, and that text with each layer of escapes taken out in turn.
pub struct Layers<'a> {
    raw: &'a [u8],
    decoded: Vec<Vec<u8>>,
}

impl<'a> Layers<'a> {
    pub fn of(raw: &'a [u8]) -> Self {
        let mut decoded: Vec<Vec<u8>> = Vec::new();
        while decoded.len() < MAX_LAYERS
            && let Some(next) = decode(decoded.last().map_or(raw, |last| last))
        {
            decoded.push(next);
        }
        Self { raw, decoded }
    }

    /// The text as it is, and then each decoded layer.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> {
        [self.raw]
            .into_iter()
            .chain(self.decoded.iter().map(Vec::as_slice))
    }

    /// Maps ranges of a decoded layer, which must be sorted and disjoint, to ranges of the original
    /// text.
    pub fn locate<'r>(&self, layer: usize, ranges: impl Iterator<Item = &'r mut Range<usize>>) {
        let mut ranges: Vec<_> = ranges.collect();
        let outer: Vec<_> = self.iter().take(layer).collect();
        for text in outer.into_iter().rev() {
            let (mut escapes, mut shift) = (escapes(text).peekable(), 0);
            // A boundary inside a decoded character moves outwards, to cover the whole escape.
            let mut locate = |at: usize, is_end: bool| loop {
                match escapes.peek() {
                    Some(escape) if escape.range.start - shift + escape.length <= at => {
                        shift += escape.range.len() - escape.length;
                        escapes.next();
                    }
                    Some(escape) if escape.range.start - shift < at => {
                        break if is_end {
                            escape.range.end
                        } else {
                            escape.range.start
                        };
                    }
                    _ => break at + shift,
                }
            };
            for range in &mut ranges {
                **range = locate(range.start, false)..locate(range.end, true);
            }
        }
    }
}

struct Escape {
    range: Range<usize>,
    bytes: [u8; 4],
    length: usize,
}

fn escapes(text: &[u8]) -> impl Iterator<Item = Escape> {
    let mut at = 0;
    std::iter::from_fn(move || {
        loop {
            at += memchr::memchr2(b'%', b'\\', &text[at..])?;
            match escape_at(text, at) {
                Some(escape) => {
                    at = escape.range.end;
                    return Some(escape);
                }
                None => at += 1,
            }
        }
    })
}

fn escape_at(text: &[u8], start: usize) -> Option<Escape> {
    let hex = |from: usize, count: usize| {
        let mut digits = text.get(start + from..start + from + count)?.iter();
        digits.try_fold(0, |sum, digit| {
            Some(sum * 16 + char::from(*digit).to_digit(16)?)
        })
    };
    let mut bytes = [0; 4];
    let mut character = |code| Some(char::from_u32(code)?.encode_utf8(&mut bytes).len());
    let (taken, length) = match text[start..] {
        [b'%', ..] => {
            bytes[0] = hex(1, 2)? as u8;
            (3, 1)
        }
        [_, b'u', _, _, _, _, b'\\', b'u', ..]
            if let (Some(high @ 0xd800..=0xdbff), Some(low @ 0xdc00..=0xdfff)) =
                (hex(2, 4), hex(8, 4)) =>
        {
            (
                LONGEST,
                character(0x10000 + ((high & 0x3ff) << 10) + (low & 0x3ff))?,
            )
        }
        // Rust's `\u{…}` escape, as in panic messages.
        [_, b'u', b'{', ref rest @ ..] => {
            let digits = rest.iter().take(7).position(|it| *it == b'}')?;
            (digits + 4, character(hex(3, digits)?)?)
        }
        [_, b'u', ..] => (6, character(hex(2, 4)?)?),
        [_, letter, ..] => {
            let index = br#""\/bfnrt"#.iter().position(|it| *it == letter)?;
            bytes[0] = b"\"\\/\x08\x0c\n\r\t"[index];
            (2, 1)
        }
        _ => return None,
    };
    Some(Escape {
        range: start..start + taken,
        bytes,
        length,
    })
}

fn decode(text: &[u8]) -> Option<Vec<u8>> {
    let (mut decoded, mut copied) = (Vec::new(), 0);
    for escape in escapes(text) {
        decoded.extend_from_slice(&text[copied..escape.range.start]);
        decoded.extend_from_slice(&escape.bytes[..escape.length]);
        copied = escape.range.end;
    }
    (copied > 0).then(|| {
        decoded.extend_from_slice(&text[copied..]);
        decoded
    })
}

/// Where an incomplete escape at the end of `text` starts. If there is none, the text's length.
pub fn unfinished_from(text: &[u8]) -> usize {
    let is_unfinished = |rest: &[u8]| {
        let fits = |shape: &[u8]| {
            let mut pairs = rest.iter().zip(shape);
            rest.len() < shape.len()
                && pairs.all(|(byte, wanted)| match wanted {
                    b'0' => byte.is_ascii_hexdigit(),
                    _ => byte.eq_ignore_ascii_case(wanted),
                })
        };
        fits(b"%00") || fits(br"\u0000") || fits(br"\ud000\ud000")
    };
    let mut end = text.len();
    // An incomplete escape of an inner layer may itself end in an incomplete escape of an outer
    // layer.
    for _ in 0..MAX_LAYERS {
        let mut starts = end.saturating_sub(LONGEST)..end;
        end = starts
            .find(|at| is_unfinished(&text[*at..end]))
            .unwrap_or(end);
    }
    end
}
