//! Keeps what `${{ }}` inserts into a URL or a path from changing where that leads.
//!
//! A workflow may insert a query or several segments on purpose, so only what cannot be intended is
//! encoded or refused.

use serde::{Deserialize, Serialize};

use crate::{Json, Name};

/// An argument that its plugin's schema marks with `x-address`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Address {
    /// The argument's name.
    pub argument: Name,
    /// Whether it is a URL, rather than a path.
    pub is_url: bool,
    /// From `x-removes`: `true`, or the values of other arguments with which the step removes its target.
    #[serde(default, skip_serializing_if = "Json::is_null")]
    pub removes: Json,
}

/// A part of an address: written text, or the value of one expression.
pub(super) struct AddressPart {
    pub text: String,
    /// Whether an expression gave it. One that begins the address counts as written.
    pub is_inserted: bool,
}

/// Why an address is refused, with the position of the piece that is the cause.
#[derive(Clone, Copy)]
pub(super) enum AddressError {
    Escapes(usize),
    EmptySegment(usize),
}

impl AddressError {
    pub(super) fn describe(self, address: &Address, expression: &str) -> String {
        let filter = if address.is_url {
            "segment"
        } else {
            "filename"
        };
        let cause = match self {
            Self::Escapes(_) => format!("climbs out of the written path with `..`; if it is one name, write `| {filter}` after it"),
            Self::EmptySegment(_) => "is empty or `.`, so the step would act on the parent; check the value, or skip the step with `when`".into(),
        };
        format!(
            "in `{}`, the value of `{expression:.200}` {cause}",
            address.argument
        )
    }
}

impl Address {
    /// The marks in the schema of a step's arguments.
    pub(crate) fn all_in(schema: &Json) -> impl Iterator<Item = Self> {
        let properties = schema.get("properties").and_then(Json::as_map);
        (properties.into_iter().flatten()).filter_map(|(argument, schema)| {
            let kind = schema
                .get("x-address")?
                .as_str()
                .filter(|it| matches!(*it, "url" | "path"))?;
            Some(Self {
                argument: argument.clone(),
                is_url: kind == "url",
                removes: schema.get("x-removes").cloned().unwrap_or_default(),
            })
        })
    }

    fn is_removed(&self, args: &Json) -> bool {
        let is_given = |(name, wanted): (&Name, &Json)| {
            let given = args.get(name).map(Json::to_text);
            given.is_some_and(|it| it.trim().eq_ignore_ascii_case(&wanted.to_text()))
        };
        (self.removes.as_map()).map_or(self.removes.is_truthy(), |when| when.iter().all(is_given))
    }

    /// Encodes or refuses the inserted pieces. `args` are all the step's arguments.
    pub(super) fn sanitize(
        &self,
        pieces: &mut [AddressPart],
        args: &Json,
    ) -> Result<(), AddressError> {
        if self.is_url {
            encode(pieces);
        }
        check(
            &segments(pieces, self.is_url),
            self.is_url,
            self.is_removed(args),
        )
    }
}

fn encode(pieces: &mut [AddressPart]) {
    let mut is_in_query = false;
    for at in 0..pieces.len() {
        if pieces[at].is_inserted {
            let mut text = pieces[at].text.replace('#', "%23");
            if !is_in_query && text.contains('?') && is_path_after(&pieces[at + 1..]) {
                text = text.replace('?', "%3F");
            }
            let before = &pieces[at - 1];
            if is_in_query && !before.is_inserted && before.text.ends_with('=') {
                text = text.replace('&', "%26");
            }
            pieces[at].text = text;
        } else if pieces[at].text.contains('#') {
            return;
        }
        is_in_query |= pieces[at].text.contains('?');
    }
}

/// Whether the written text among `pieces` goes on with a path, or starts a query of its own.
fn is_path_after(pieces: &[AddressPart]) -> bool {
    let written = pieces.iter().filter(|it| !it.is_inserted);
    let written: String = written.map(|it| &*it.text).collect();
    let written = written.split('#').next().unwrap_or_default().trim();
    match written.find(['/', '?', '&', '=']) {
        Some(at) => written[at..].starts_with(['/', '?']),
        None => !written.is_empty(),
    }
}

/// What stands between two slashes.
#[derive(Default)]
struct PathSegment {
    text: String,
    /// The positions of the first and the last piece that have a character in it.
    pieces: (usize, usize),
    /// The last inserted piece that has a part in it, though that part may be empty.
    inserted: Option<usize>,
}

/// The segments of a path, or of a URL up to its query.
fn segments(pieces: &[AddressPart], is_url: bool) -> Vec<PathSegment> {
    let mut segments = vec![PathSegment::default()];
    for (position, piece) in pieces.iter().enumerate() {
        let end = piece.text.find(['?', '#']).filter(|_| is_url);
        let text = &piece.text[..end.unwrap_or(piece.text.len())];
        // Many parsers of URLs take a backslash for a slash.
        for (index, part) in text
            .split(|c| c == '/' || (is_url && c == '\\'))
            .enumerate()
        {
            if index > 0 {
                segments.push(PathSegment::default());
            }
            let segment = segments.last_mut().expect("there is a first");
            if !part.is_empty() {
                let first = if segment.text.is_empty() {
                    position
                } else {
                    segment.pieces.0
                };
                segment.pieces = (first, position);
                segment.text.push_str(part);
            }
            // A value that is a query has no part in the path.
            if piece.is_inserted && !(text.is_empty() && end.is_some() && piece.text.len() > 1) {
                segment.inserted = Some(position);
            }
        }
        if end.is_some() {
            break;
        }
    }
    if is_url {
        for PathSegment { text, .. } in &mut segments {
            text.retain(|c| !"\t\r\n".contains(c));
            *text = text.trim_end().replace("%2e", ".").replace("%2E", ".");
        }
    }
    segments
}

fn check(segments: &[PathSegment], is_url: bool, is_removed: bool) -> Result<(), AddressError> {
    let mut kept: Vec<&PathSegment> = Vec::new();
    // The inserted pieces that should have named a segment, and have not so far.
    let (mut empty, mut last_named) = (Vec::new(), None);
    for segment in segments {
        match (&*segment.text, segment.inserted) {
            ("..", Some(piece)) => {
                let is_own = |it: &mut &PathSegment| {
                    it.pieces == (piece, piece) && segment.pieces == it.pieces
                };
                kept.pop_if(is_own).ok_or(AddressError::Escapes(piece))?;
                last_named = kept.last().and_then(|it| it.inserted);
                empty.extend(Some(piece).filter(|it| Some(*it) != last_named));
            }
            ("..", None) => _ = kept.pop(),
            ("" | ".", inserted) => {
                // After `a/${{ b }}${{ c }}`, a `b` that ends in a slash has named its segment.
                let is_suffix =
                    |piece: usize| last_named.is_some_and(|it| it == piece || it + 1 == piece);
                empty.extend(inserted.filter(|piece| !is_suffix(*piece)));
            }
            (_, inserted) => {
                // An empty segment in a path may be meant to name a file in the parent. `//` in a
                // URL is never meant.
                empty.retain(|piece| is_url && Some(*piece) != inserted);
                last_named = inserted;
                kept.push(segment);
            }
        }
    }
    match empty.first() {
        Some(piece) if is_removed => Err(AddressError::EmptySegment(*piece)),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::expression::Template;

    /// Each `{}` of `written` gets a value. An error gives the word that tells its kind.
    fn sanitized(is_url: bool, removes: bool, written: &str, values: &[&str]) -> String {
        let source = Json::object([("at", written.replace("{}", "${{ v }}").into())]);
        let address = Address {
            argument: "at".into(),
            is_url,
            removes: removes.into(),
        };
        let values: Vec<_> = values.iter().map(|it| Json::from(*it)).collect();
        match Template::parse(source)
            .unwrap()
            .assemble_arguments(&values, &[address])
        {
            Ok(args) => args.get("at").unwrap().to_text(),
            Err(why) if why.contains("climbs") => "climbs".into(),
            Err(_) => "parent".into(),
        }
    }

    #[test]
    fn an_inserted_query_or_path_is_left_alone() {
        let cases: [(&str, &[&str]); 16] = [
            ("{}", &["http://a/b/../c?d=e&f#g"]),
            ("{}/orders/{}", &["http://a/v1/..", "2024/17"]),
            ("{}{}", &["http://a/orders/", "17?force=1&why=x"]),
            ("http://{}/orders", &["a:8080/v1"]),
            ("http://a/orders?{}", &["a=1&b=2?"]),
            ("http://a/orders/{}", &["?status=old"]),
            ("http://a/orders{}&page=2", &["?q=1"]),
            ("http://a/orders{}page=2", &["?q=1&"]),
            ("http://a/orders?q={}{}", &["1", "&page=2"]),
            ("http://a/orders?path={}", &["../.."]),
            ("http://a/orders/17{}", &[""]),
            ("http://a/orders/{}{}", &["17/", ""]),
            ("http://a/orders/{}", &["a/../b"]),
            ("http://a/orders/{}", &["a%2Fb c+d&e"]),
            ("http://a/orders/{}.json", &[".."]),
            ("http://a/page#{}", &["a#b"]),
        ];
        for (written, values) in cases {
            let plain =
                (values.iter()).fold(written.to_owned(), |text, it| text.replacen("{}", it, 1));
            assert_eq!(sanitized(true, true, written, values), plain);
        }
    }

    #[test]
    fn an_insertion_that_would_redirect_a_url_is_encoded_or_refused() {
        let cases: [(&str, &[&str], &str); 23] = [
            ("/o/{}", &["#1001"], "/o/%231001"),
            ("{}/{}", &["http://a", "#1"], "http://a/%231"),
            ("/o/{}/hold", &["a?c"], "/o/a%3Fc/hold"),
            ("/o/{}.json", &["a?c"], "/o/a%3Fc.json"),
            ("/o/{}?force=1", &["a?c"], "/o/a%3Fc?force=1"),
            ("/o?a=1&name={}", &["A&B #1?"], "/o?a=1&name=A%26B %231?"),
            ("{}&name={}", &["/o?a=1", "A&B"], "/o?a=1&name=A%26B"),
            ("/o/{}", &["../x"], "climbs"),
            ("/o/{}", &["a/../../x"], "climbs"),
            ("/o/{}", &["%2E%2e/x"], "climbs"),
            ("/o/{}", &["..\\x"], "climbs"),
            ("/o/{}", &[".. \n"], "climbs"),
            ("/o/{}", &["..?a=1"], "climbs"),
            ("/o/.{}/x", &["."], "climbs"),
            ("/o/id-{}", &["/../other"], "climbs"),
            ("/o/{}/{}", &["a", "../b"], "climbs"),
            ("/o/{}", &[""], "parent"),
            ("/o/{}", &[" "], "parent"),
            ("/o/{}", &["?"], "parent"),
            ("/o/{}/?force=1", &["."], "parent"),
            ("/o/{}", &["a/.."], "parent"),
            ("/o/{}/hold", &[""], "parent"),
            ("/o/{}/{}", &["a", "/"], "parent"),
        ];
        for (written, values, expected) in cases {
            assert_eq!(
                sanitized(true, true, written, values),
                expected,
                "{written} {values:?}"
            );
        }
        assert_eq!(sanitized(true, false, "/o/{}", &[""]), "/o/");
    }

    #[test]
    fn a_path_is_never_encoded() {
        let cases: [(&str, &[&str], &str); 9] = [
            ("/out/{}", &["#1?/%2e%2e/..\\ "], "/out/#1?/%2e%2e/..\\ "),
            ("{}/a", &["/out/b/.."], "/out/b/../a"),
            ("/out/b/../{}", &["a"], "/out/b/../a"),
            ("/out/{}/a.txt", &["."], "/out/./a.txt"),
            ("/out/{}/{}", &["", "a"], "/out//a"),
            ("/out/b/{}.txt", &["../notes"], "climbs"),
            ("/out/b/{}", &[""], "parent"),
            ("/out/b/{}/", &["./."], "parent"),
            ("/out/{}/{}", &["b", ""], "parent"),
        ];
        for (written, values, expected) in cases {
            assert_eq!(
                sanitized(false, true, written, values),
                expected,
                "{written} {values:?}"
            );
        }
    }

    #[test]
    fn a_removal_cannot_reach_its_folder_or_leave_it() {
        let mut random = fastrand::Rng::with_seed(17);
        for _ in 0..5000 {
            let pieces =
                (0..random.usize(..7)).map(|_| random.choice(["a", ".", "..", "/"]).unwrap());
            let value: String = pieces.collect();
            let (path, mut names) = (sanitized(false, true, "/out/b/{}", &[&value]), Vec::new());
            for name in path.split('/').filter(|name| !["", "."].contains(name)) {
                match name {
                    ".." => _ = names.pop(),
                    _ => names.push(name),
                }
            }
            let is_inside = names.len() > 2 && names[..2] == ["out", "b"];
            assert!(
                is_inside || matches!(&*path, "climbs" | "parent"),
                "{value}"
            );
        }
    }
}
