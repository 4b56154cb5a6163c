//! Reading, narrowing and storing grants.

use backstitch_sandbox::{
    Access, Connections, DirGrant, GrantKind, Grants, Limits, Origin, Secrets,
};
use serde_json::json;

use crate::support::{assert_has, flags};

#[test]
fn an_origin_has_one_spelling() {
    for (written, canonical) in [
        ("HTTPS://API.Example.com.:443/", "https://api.example.com"),
        ("https://*.example.com:8443", "https://*.example.com:8443"),
        ("http://0x7f.1:8080", "http://127.0.0.1:8080"),
        ("http://[::ffff:127.0.0.1]", "http://127.0.0.1"),
        ("http://[::1]:81", "http://[::1]:81"),
        ("https://bücher.example", "https://xn--bcher-kva.example"),
    ] {
        assert_eq!(written.parse::<Origin>().unwrap().to_string(), canonical);
    }
}

#[test]
fn a_bad_grant_shows_the_cure() {
    for (written, cure) in [
        ("example.com", "as in `https://example.com`"),
        ("*", "as in `https://api.example.com`"),
        ("https://example.com/v1", "write `https://example.com`"),
        ("https://a.*.com", "first label"),
        ("ftp://example.com", "`https` or `http`"),
        ("https://me:pw@example.com", "--secret"),
        ("https://example.com:99999", "1 to 65535"),
        ("https://", "its host must be"),
    ] {
        assert_has(&written.parse::<Origin>().unwrap_err().to_string(), cure);
    }
    for (written, cure) in [
        ("./files", "`data=./files`"),
        ("..=x", "cannot name a folder"),
        ("data=", "`data=./files`"),
    ] {
        assert_has(&written.parse::<DirGrant>().unwrap_err().to_string(), cure);
    }
}

#[test]
fn narrowing_never_widens() {
    let operator = flags(
        "--allow-dir in=/in:ro --allow-dir out=/out --secret A --secret B \
         --allow-http https://*.example.com --allow-http https://pay.test",
    );
    let list = |entries: &str| entries.split(' ').map(String::from).collect();
    let origins =
        "https://api.example.com https://a.b.example.com https://example.com http://pay.test";
    let left = operator.narrow([
        ("dirs", list("in etc")),
        ("http", list(origins)),
        ("secrets", list("B C")),
    ]);
    let expected = flags("--allow-dir in=/in:ro --allow-http https://api.example.com --secret B");
    assert_eq!(json!(left.unwrap()), json!(expected));
    assert_eq!(json!(operator.narrow([]).unwrap()), json!(operator));
}

/// A valid value for the kind's flag, which differs with `name`.
fn example(kind: GrantKind, name: &str) -> String {
    match kind {
        GrantKind::Dirs => format!("{name}={}", env!("CARGO_MANIFEST_DIR")),
        GrantKind::Http => format!("https://{name}.test"),
        _ => name.into(),
    }
}

#[test]
fn every_kind_is_compared_stored_narrowed_and_revoked() {
    let connections = Connections::new(Default::default());
    let open = |grants: &Grants| {
        Access::new(
            grants.clone(),
            &Secrets::default(),
            Limits::default(),
            &connections,
        )
        .unwrap()
    };
    for &kind in GrantKind::ALL {
        let [a, b] =
            ["a", "b"].map(|name| flags(&format!("{} {}", kind.flag(), example(kind, name))));
        assert_eq!(open(&a), open(&a));
        assert_ne!(open(&a), open(&b));
        assert_ne!(open(&a), open(&Grants::default()));
        assert_eq!(serde_json::from_value::<Grants>(json!(a)).unwrap(), a);
        assert_eq!(
            a.narrow([(kind.key(), vec![])])
                .unwrap()
                .names(kind)
                .count(),
            0
        );

        let mut both = a.clone();
        both.merge(&b);
        both.merge(&a);
        assert_eq!(both.names(kind).count(), 2);
        both.revoke(&b.names(kind).next().unwrap());
        assert_eq!(both, a);
        both.revoke(&a.names(kind).next().unwrap());
        assert_eq!(both, Grants::default());
    }
}

#[test]
fn the_stored_form_is_the_released_one() {
    let stored = |line| serde_json::to_string(&flags(line)).unwrap();
    assert_eq!(stored(""), r#"{"dirs":[],"http":[],"secrets":[]}"#);
    assert_eq!(
        stored("--secret A --allow-service pay --allow-http https://a.test --allow-dir in=/in:ro"),
        r#"{"dirs":[{"name":"in","path":"/in","read_only":true}],"http":["https://a.test"],"services":["pay"],"secrets":["A"]}"#
    );
}

#[test]
fn an_unknown_kind_is_refused() {
    let says = "`printers` is not a kind of grant";
    let stored = serde_json::from_str::<Grants>(r#"{"dirs":[],"printers":["hall"]}"#);
    assert_has(&stored.unwrap_err().to_string(), says);
    let narrowed = Grants::default().narrow([("printers", vec![])]);
    assert_has(&narrowed.unwrap_err().to_string(), says);
}

#[test]
fn the_grammar_of_allow_has_the_kinds_of_the_registry() {
    /// The keys of the first schema that has a `dirs` property.
    fn allow_keys(schema: &serde_json::Value) -> Option<Vec<&str>> {
        match schema["properties"].as_object() {
            Some(keys) if keys.contains_key("dirs") => {
                Some(keys.keys().map(String::as_str).collect())
            }
            _ => {
                let members = schema.as_object().into_iter().flat_map(|it| it.values());
                members
                    .chain(schema.as_array().into_iter().flatten())
                    .find_map(allow_keys)
            }
        }
    }
    let schema = json!(backstitch_core::json_schema());
    let kinds = GrantKind::ALL.iter().map(|kind| kind.key());
    assert_eq!(allow_keys(&schema), Some(kinds.collect()));
}

#[test]
fn grants_and_limits_survive_storage() {
    let grants = flags("--allow-dir in=files:ro --allow-http https://*.example.com --secret A");
    assert!("in=files".parse::<DirGrant>().unwrap().path.is_absolute());
    assert_eq!(
        serde_json::from_str::<Grants>(&serde_json::to_string(&grants).unwrap()).unwrap(),
        grants
    );
    let limits: Limits = serde_json::from_str(r#"{"max_value": 5}"#).unwrap();
    assert_eq!((limits.max_value, limits.max_memory), (5, 256 << 20));
}

#[test]
fn a_folder_whose_name_ends_like_a_mode_is_printed_as_it_is_read() {
    for written in ["data=/a:ro:rw", "data=/a:rw:rw", "data=/a:rw:ro"] {
        assert_eq!(written.parse::<DirGrant>().unwrap().to_string(), written);
    }
}
