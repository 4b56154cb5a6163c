use base64::Engine;
use base64::engine::general_purpose::{STANDARD, URL_SAFE_NO_PAD};
use fastrand::Rng;

use super::*;

#[test]
fn overlapping_values_leave_nothing_showing() {
    let masker = Masker::new(["abcd", "cdef", "bc", ""]).with_all_given(Reach::Anywhere);
    assert_eq!(masker.mask("<abcdef> bc é"), "<***> *** é");
    assert!(matches!(masker.mask("nothing"), Cow::Borrowed(_)));
}

#[test]
fn a_short_value_is_found_only_where_it_was_given_and_as_it_was_put() {
    let (masker, text) = (Masker::new(["471"]), "4711 cvv471 %20471 NDcx");
    assert_eq!(masker.mask(text), text);
    for (within, shown, masked) in [
        ("4711 cvv=471", "4711 cvv=***", "4711 cvv*** %20*** ***"),
        ("4711225", "***1225", "***1 cvv*** %20*** ***"),
    ] {
        let call = masker.for_call();
        call.give_within("471", within, shown);
        assert_eq!(call.mask(text), masked);
    }
    assert_eq!(masker.mask(text), text);
}

#[test]
fn the_parts_of_a_url_are_found_but_not_its_host_or_its_words() {
    let masker =
        Masker::new(["https://ann:pw9Zx81k@Chat.example/services/12/t0ken5f1c?sig=a%2Fb77777x"]);
    for (text, masked) in [
        (
            "POST https://chat.example/services/12/t0ken5f1c: 429",
            "POST https://chat.example***: 429",
        ),
        (
            "no hook t0ken5f1c, a/b77777x, pw9Zx81k",
            "no hook ***, ***, ***",
        ),
        ("12 services at chat.example", "12 services at chat.example"),
    ] {
        assert_eq!(masker.mask(text), masked);
    }
}

#[test]
fn json_stays_json_and_keeps_its_digits() {
    let masker = Masker::new(["1234", "pé", "true"]).with_all_given(Reach::Anywhere);
    assert_eq!(
        masker.mask_json(r#"{"z":91234,"p\u00e9":["x1234\ud83d",true],"a":1e400}"#),
        r#"{"z":"9***","***":["x***\\ud83d",true],"a":1e400}"#
    );
    assert_eq!(masker.mask_json(r#"{ "a": "\\" }"#), r#"{ "a": "\\" }"#);
    assert_eq!(masker.mask_json("{1234"), "{***");
}

fn any_secret(random: &mut Rng) -> String {
    let alphabet: Vec<_> = "abXY0189 /+=%&#?\"\\\né😀".chars().collect();
    let middle: String = (0..random.usize(8..24))
        .map(|_| random.choice(&alphabet).unwrap())
        .collect();
    format!("K{middle}Q")
}

/// `%` and `\` are always encoded, as by any encoder whose output can be read back.
fn percent(text: &str, random: &mut Rng) -> String {
    let encode = |c: char| match random.u8(..3) {
        0 if !"%\\".contains(c) => c.to_string(),
        1 => c
            .to_string()
            .bytes()
            .map(|it| format!("%{it:02x}"))
            .collect(),
        _ => c
            .to_string()
            .bytes()
            .map(|it| format!("%{it:02X}"))
            .collect(),
    };
    text.chars().map(encode).collect()
}

fn any_encoding(secret: &str, random: &mut Rng) -> String {
    let ascii_json = |text: &str| {
        text.encode_utf16()
            .map(|it| format!("\\u{it:04x}"))
            .collect::<String>()
    };
    match random.u8(..8) {
        0 => secret.into(),
        1 => percent(secret, random),
        2 => percent(&percent(secret, random), random),
        3 => url::form_urlencoded::byte_serialize(secret.as_bytes()).collect(),
        4 => ascii_json(secret),
        5 => percent(&ascii_json(secret), random),
        6 => percent(&STANDARD.encode(secret), random),
        _ => URL_SAFE_NO_PAD.encode(secret),
    }
}

#[test]
fn any_encoding_of_any_secret_is_masked_whole_however_a_stream_splits_it() {
    let mut random = Rng::with_seed(17);
    for _ in 0..1000 {
        let secret = any_secret(&mut random);
        let (masker, encoded) = (Masker::new([&secret]), any_encoding(&secret, &mut random));
        let text = format!("a%20é <{encoded}> \\n z");
        assert_eq!(masker.mask(&text), "a%20é <***> \\n z", "{secret:?} {text}");

        let (mut held, mut blotted) = (Vec::new(), Vec::new());
        for chunk in text.as_bytes().chunks(random.usize(1..20)) {
            held.extend_from_slice(chunk);
            let mut sent: Vec<_> = held.drain(..masker.safe_split(&held, held.len())).collect();
            masker.blot(&mut sent);
            blotted.append(&mut sent);
        }
        blotted.append(&mut held);
        let expected = text.replace(&encoded, &"*".repeat(encoded.len()));
        assert_eq!(
            String::from_utf8_lossy(&blotted),
            expected,
            "{secret:?} {text}"
        );
    }
}

#[test]
fn a_secret_inside_longer_base64_is_masked_at_any_offset() {
    let masker = Masker::new(["wJal/K7MD+bPx=="]);
    for user in ["a:", "an:", "ann:"] {
        let header = STANDARD.encode(format!("{user}wJal/K7MD+bPx==!"));
        let masked = masker.mask(&header);
        assert!(masked.contains(MASK) && masked.len() < 14, "{masked}");
    }
}

#[test]
fn a_huge_value_is_found_as_written_and_escaped() {
    let huge = "a line\n".repeat(100_000) + "end";
    let text = format!("{huge}, {huge:?}, small one");
    assert_eq!(
        Masker::new([&huge, "small one"]).mask(&text),
        "***, \"***\", ***"
    );
}

#[test]
fn what_messages_make_of_a_secret_is_found() {
    let cut = "x".repeat(90);
    for (secret, text, masked) in [
        (
            "hooks/T0/Yy8abcd?wait=true",
            "GET /e/hooks/T0/Yy8abcd: 400",
            "GET /e/***: 400",
        ),
        (
            "Zq7\u{1}\u{200b}Wv9Tail",
            r#""Zq7\u{1}\u{200b}Wv9Tail""#,
            r#""***""#,
        ),
        ("pässword1", "Bearer pÃ¤ssword1", "Bearer ***"),
        (
            "471",
            "471. 471.5 1.471 dTo0NzE=",
            "***. 471.5 1.471 dTo***E=",
        ),
        (
            "Cc5abcdefghij",
            &format!("{cut}Cc5abcdefgh…"),
            &format!("{cut}***"),
        ),
        ("Cc5abcdefghij", &format!("{cut}Cc5"), &format!("{cut}Cc5")),
    ] {
        let masker = Masker::new([secret]).with_all_given(Reach::Word);
        assert_eq!(masker.mask_cut(text), masked);
    }
}
