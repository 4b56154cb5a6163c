//! Reading, narrowing and storing grants.

use backstitch_sandbox::{DirGrant, Grants, Limits, Origin};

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
    let asked = flags(
        "--allow-http https://api.example.com --allow-http https://a.b.example.com \
         --allow-http https://example.com --allow-http http://pay.test --secret B --secret C",
    );
    let left = operator.narrow(
        Some(&["in".into(), "etc".into()]),
        Some(&asked.http),
        None,
        Some(&asked.secrets),
    );
    let expected = flags("--allow-dir in=/in:ro --allow-http https://api.example.com --secret B");
    assert_eq!(
        (left.dirs, left.http, left.secrets),
        (expected.dirs, expected.http, expected.secrets)
    );

    let left = operator.narrow(None, None, None, None);
    assert_eq!(
        (left.dirs, left.http, left.secrets),
        (operator.dirs, operator.http, operator.secrets)
    );
}

#[test]
fn grants_and_limits_survive_storage() {
    let grants = flags("--allow-dir in=files:ro --allow-http https://*.example.com --secret A");
    assert!(grants.dirs[0].path.is_absolute());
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
