//! Certificates that `openssl` makes, and which of them are accepted.

use std::process::Command;
use std::time::Duration;

use backstitch_tls::{Identity, Trust, Verifier, https_client, read_certificates};
use rustls::client::danger::ServerCertVerifier;
use rustls::pki_types::{CertificateDer, UnixTime};
use rustls::{ClientConnection, Connection, ServerConfig, ServerConnection};
use tempfile::TempDir;

const AUTHORITY: &str = "basicConstraints=critical,CA:TRUE";
const FOR_DB: &str = "subjectAltName=DNS:db.test";

struct Folder(TempDir);

impl Folder {
    fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    fn openssl(&self, words: &str) {
        let output = Command::new("openssl")
            .args(words.split_whitespace())
            .current_dir(&self.0)
            .output()
            .expect("openssl is not installed; `cargo xtask test` installs it");
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success(), "{words}: {said}");
    }

    /// Writes `FILE.crt` and `FILE.key`. With no extensions, OpenSSL 3.0 makes version 1.
    fn make_as(&self, file: &str, name: &str, issuer: &str, extensions: &str, kind: [&str; 2]) {
        let [curve, hash] = kind;
        self.openssl(&format!(
            "req -new -nodes -newkey ec -pkeyopt ec_paramgen_curve:{curve} -subj /CN={name} -keyout {file}.key -out csr"
        ));
        let mut signing = match issuer == file {
            true => format!("-signkey {file}.key"),
            false => format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial"),
        };
        if !extensions.is_empty() {
            std::fs::write(self.0.path().join("extensions"), extensions).unwrap();
            signing += " -extfile extensions";
        }
        self.openssl(&format!(
            "x509 -req -in csr -days 2 -{hash} {signing} -out {file}.crt"
        ));
    }

    fn make(&self, file: &str, name: &str, issuer: &str, extensions: &str) {
        self.make_as(file, name, issuer, extensions, ["P-256", "sha256"]);
    }

    fn read(&self, file: &str) -> Vec<CertificateDer<'static>> {
        read_certificates(&self.0.path().join(format!("{file}.crt"))).unwrap()
    }

    fn identity(&self, certificate: &str, key: &str) -> Result<Identity, String> {
        Identity::read(&self.0.path().join(certificate), &self.0.path().join(key))
    }

    /// What a PostgreSQL client that trusts `root` says of `chain`, `days` from now.
    fn as_libpq(&self, root: &str, chain: &[&str], host: &str, days: u64) -> Result<(), String> {
        let chain: Vec<_> = chain.iter().flat_map(|file| self.read(file)).collect();
        let time = Duration::from_secs(UnixTime::now().as_secs() + days * 86_400);
        let (host, time) = (host.try_into().unwrap(), UnixTime::since_unix_epoch(time));
        Verifier::libpq(Some(Trust::new(self.read(root))), true)
            .verify_server_cert(&chain[0], &chain[1..], &host, &[], time)
            .map(drop)
            .map_err(|error| error.to_string())
    }

    /// A whole HTTPS handshake, in each version of TLS.
    fn as_https(&self, root: &str, leaf: &str, host: &'static str) -> Result<(), String> {
        let outcomes = rustls::ALL_VERSIONS.iter().map(|version| {
            let identity = self.identity(&format!("{leaf}.crt"), &format!("{leaf}.key"));
            let server = ServerConfig::builder_with_provider(backstitch_tls::cryptography().into())
                .with_protocol_versions(&[version])?
                .with_no_client_auth()
                .with_cert_resolver(identity.unwrap().into_resolver());
            let client = https_client(Trust::new(self.read(root)), None);
            let mut from: Connection =
                ClientConnection::new(client.into(), host.try_into().unwrap())?.into();
            let mut to: Connection = ServerConnection::new(server.into())?.into();
            while from.is_handshaking() || to.is_handshaking() {
                let mut bytes = Vec::new();
                from.write_tls(&mut bytes).unwrap();
                to.read_tls(&mut &*bytes).unwrap();
                to.process_new_packets()?;
                std::mem::swap(&mut from, &mut to);
            }
            Ok::<_, rustls::Error>(())
        });
        let outcomes: Vec<_> = outcomes.collect();
        assert_eq!(outcomes[0].is_ok(), outcomes[1].is_ok(), "{outcomes:?}");
        outcomes[0].clone().map_err(|error| error.to_string())
    }
}

#[track_caller]
fn assert_refused(outcome: Result<(), String>, why: &str) {
    let error = outcome.unwrap_err();
    assert!(error.contains(why), "{error}");
}

#[test]
fn a_trusted_self_signed_certificate_is_good_for_its_own_name_and_dates() {
    let folder = Folder::new();
    for extensions in ["", AUTHORITY, FOR_DB, &format!("{AUTHORITY}\n{FOR_DB}")] {
        folder.make("own", "db.test", "own", extensions);
        folder.make("namesake", "db.test", "namesake", extensions);
        assert_eq!(folder.as_https("own", "own", "db.test"), Ok(()));
        assert_refused(folder.as_https("own", "own", "other.test"), "not valid for");
        assert_refused(
            folder.as_https("own", "namesake", "db.test"),
            "UnknownIssuer",
        );
        assert_eq!(folder.as_libpq("own", &["own"], "db.test", 1), Ok(()));
        assert_refused(folder.as_libpq("own", &["own"], "db.test", 3), "expired");
        assert!(folder.as_libpq("own", &["namesake"], "db.test", 1).is_err());
    }
    folder.make("own", "db.test", "own", "extendedKeyUsage=clientAuth");
    assert_refused(folder.as_https("own", "own", "db.test"), "Purpose");
}

#[test]
fn https_keeps_to_the_webs_rules_for_what_an_authority_issued() {
    let folder = Folder::new();
    folder.make("root", "root", "root", AUTHORITY);
    let marked = format!("{AUTHORITY}\n{FOR_DB}");
    for extensions in [FOR_DB, "", "basicConstraints=CA:FALSE", &marked] {
        folder.make("leaf", "db.test", "root", extensions);
        let outcome = folder.as_https("root", "leaf", "db.test");
        assert_eq!(outcome.is_ok(), extensions == FOR_DB, "{extensions}");
        assert_eq!(folder.as_libpq("root", &["leaf"], "db.test", 0), Ok(()));
    }
}

#[test]
fn a_version_1_certificate_needs_a_sound_chain() {
    let folder = Folder::new();
    folder.make("root", "root", "root", AUTHORITY);
    let check = |days| folder.as_libpq("root", &["leaf", "middle"], "db.test", days);
    for (middle, is_good) in [
        (format!("{AUTHORITY},pathlen:0"), true),
        (String::new(), false),
        ("basicConstraints=CA:FALSE".into(), false),
        (format!("{AUTHORITY}\nkeyUsage=digitalSignature"), false),
        (format!("{AUTHORITY}\nextendedKeyUsage=clientAuth"), false),
        (format!("{AUTHORITY}\n1.2.3.4=critical,ASN1:NULL"), false),
        (
            format!("{AUTHORITY}\nnameConstraints=permitted;DNS:other.test"),
            false,
        ),
    ] {
        folder.make("middle", "middle", "root", &middle);
        folder.make("leaf", "db.test", "middle", "");
        assert_eq!(check(0).is_ok(), is_good, "{middle}");
        assert!(check(3).is_err());
        assert!(folder.as_libpq("root", &["leaf"], "db.test", 0).is_err());
    }

    // The names fit, and the signature does not.
    folder.make("middle", "middle", "root", AUTHORITY);
    assert_refused(check(0), "UnknownIssuer");

    folder.make("root", "root", "root", &format!("{AUTHORITY},pathlen:0"));
    folder.make("middle", "middle", "root", AUTHORITY);
    folder.make("leaf", "db.test", "middle", "");
    assert_refused(check(0), "UnknownIssuer");
}

#[test]
fn the_common_name_counts_only_without_an_alternative_of_the_hosts_kind() {
    let folder = Folder::new();
    folder.make("root", "root", "root", AUTHORITY);
    for (name, alternatives, host, is_good) in [
        ("DB.test", "", "db.test", true),
        ("*.db.test", "", "a.db.test", true),
        ("*.db.test", "", "a.b.db.test", false),
        ("*.db.test", "", "db.test", false),
        ("db.test", "DNS:other.test", "db.test", false),
        ("db.test", "IP:127.0.0.1", "db.test", true),
        ("127.0.0.1", "DNS:db.test", "127.0.0.1", true),
        ("127.0.0.1", "IP:127.0.0.2", "127.0.0.1", false),
        ("x", "DNS:127.0.0.1", "127.0.0.1", true),
        ("*.0.0.1", "", "127.0.0.1", false),
    ] {
        let extensions = match alternatives {
            "" => String::new(),
            _ => format!("subjectAltName={alternatives}"),
        };
        folder.make("leaf", name, "root", &extensions);
        let outcome = folder.as_libpq("root", &["leaf"], host, 0);
        assert_eq!(outcome.is_ok(), is_good, "{name} {alternatives} {host}");
    }
}

#[test]
fn an_authority_may_sign_on_any_nist_curve_with_any_sha2() {
    let folder = Folder::new();
    for curve in ["P-256", "P-384", "P-521"] {
        for hash in ["sha256", "sha384", "sha512"] {
            for file in ["root", "namesake"] {
                folder.make_as(file, "root", file, AUTHORITY, [curve, hash]);
            }
            folder.make_as("leaf", "db.test", "root", FOR_DB, ["P-256", hash]);
            let check = |root| folder.as_libpq(root, &["leaf"], "db.test", 0);
            assert_eq!(check("root"), Ok(()), "{curve} {hash}");
            assert_refused(check("namesake"), "BadSignature");
        }
    }
}

#[test]
fn a_p521_key_share_must_be_a_point_on_the_curve() {
    let group = backstitch_tls::cryptography().kx_groups.pop().unwrap();
    assert_eq!(group.name(), rustls::NamedGroup::secp521r1);
    let mut moved = group.start().unwrap().pub_key().to_vec();
    moved[100] ^= 1;
    let filled = |byte| [&[4][..], &[byte; 132]].concat();
    for share in [vec![], vec![0], vec![4], moved, filled(0), filled(255)] {
        assert!(group.start().unwrap().complete(&share).is_err());
    }
}

#[test]
fn a_key_that_cannot_be_used_is_explained() {
    let folder = Folder::new();
    folder.make("a", "a", "a", "");
    folder.make("b", "b", "b", "");
    folder.make_as("large", "large", "large", "", ["P-521", "sha512"]);
    folder.openssl("pkey -in a.key -aes128 -passout pass:word -out locked.key");
    folder.openssl("pkcs8 -topk8 -nocrypt -in a.key -outform der -out a.pk8");
    folder.openssl("x509 -in a.crt -outform der -out a.der");
    assert!(folder.identity("a.der", "a.pk8").is_ok());
    for (certificate, key, why) in [
        ("a.crt", "b.key", "are not a certificate and its key"),
        ("a.crt", "locked.key", "locked.key is encrypted"),
        ("a.crt", "a.crt", "a.crt holds no private key"),
        ("a.key", "a.key", "a.key holds no PEM certificate"),
        ("a.crt", "absent", "absent cannot be read"),
        ("large.crt", "large.key", "P-256, P-384 or Ed25519"),
    ] {
        assert_refused(folder.identity(certificate, key).map(drop), why);
    }
}
