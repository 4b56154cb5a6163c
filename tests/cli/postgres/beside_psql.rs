//! `psql` and `backstitch` get the same URL, variables and files. The server's log shows how each
//! logged in.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::sync::Arc;

use test_postgres::Server;

use crate::support::{Output, Project};

const ACCESS: &str = "
local     all all                     trust
host      all postgres  127.0.0.1/32  trust
host      all guarded   127.0.0.1/32  scram-sha-256
hostssl   all certified 127.0.0.1/32  cert
hostssl   all sealed    127.0.0.1/32  trust
hostnossl all bare      127.0.0.1/32  trust
";

/// The logins that are expected most often.
const TLS: &str = "postgres postgres TLSv1.3";
const PLAIN: &str = "postgres postgres";
const REFUSED: &str = "";

/// The project's folder is the home folder of both programs.
struct Fixture {
    project: Project,
    server: Arc<Server>,
}

impl Fixture {
    fn new() -> Self {
        let server = Server::start("fsync = off\nlog_connections = on");
        for user in ["guarded", "certified", "sealed", "bare"] {
            server.sql(
                "postgres",
                &format!(r"CREATE USER {user} SUPERUSER PASSWORD 'a:b\c'"),
            );
        }
        server.sql("postgres", "CREATE DATABASE other");
        fs::write(server.folder.join("data/pg_hba.conf"), ACCESS).unwrap();
        let rig = Self {
            project: Project::new(),
            server,
        };
        rig.copy_from_server("authority.crt", "authority.crt");
        rig.restart(&format!(
            "unix_socket_directories = '{}'",
            rig.server.folder.display()
        ));
        rig
    }

    fn restart(&self, settings: &str) {
        let file = self.server.folder.join("data/postgresql.conf");
        fs::write(&file, fs::read_to_string(&file).unwrap() + settings + "\n").unwrap();
        self.server.crash();
        self.server.resume();
    }

    fn write_private(&self, name: &str, text: &str) {
        self.project.write(name, self.fill_in(text));
        fs::set_permissions(self.project.path(name), fs::Permissions::from_mode(0o600)).unwrap();
    }

    fn copy_from_server(&self, from: &str, to: &str) {
        self.write_private(
            to,
            &fs::read_to_string(self.server.folder.join(from)).unwrap(),
        );
    }

    /// Has the server present these certificates, with `server.key`.
    fn present(&self, chain: &[&str], settings: &str) {
        let chain = String::from_iter(chain.iter().map(|file| self.project.read(file)));
        let folder = &self.server.folder;
        fs::write(folder.join("localhost.crt"), chain).unwrap();
        fs::write(
            folder.join("localhost.key"),
            self.project.read("server.key"),
        )
        .unwrap();
        self.restart(settings);
    }

    /// `{here}` is the server by name, and `{ip}` by its address.
    fn fill_in(&self, text: &str) -> String {
        text.replace("{here}", "localhost:{port}")
            .replace("{ip}", "127.0.0.1:{port}")
            .replace("{port}", &self.server.port.to_string())
            .replace("{sockets}", self.server.folder.to_str().unwrap())
    }

    /// A case is a URL without its scheme, and then any variables, with spaces between them.
    /// Gives the last login as `USER DATABASE [TLS VERSION]`, or nothing if the program failed.
    fn try_with(&self, mut command: Command, case: &str) -> (String, Output) {
        let case = self.fill_in(case);
        let mut words = case.split(' ');
        self.project
            .set_up(command.arg(format!("postgres://{}", words.next().unwrap())));
        command.env("HOME", self.project.path(""));
        command.envs(words.map(|word| word.split_once('=').unwrap()));
        let ended = self.project.spawn(&mut command).wait();
        if ended.code != Some(0) {
            return (REFUSED.into(), ended);
        }
        let log = fs::read_to_string(self.server.folder.join("log")).unwrap();
        let (_, last) = log.rsplit_once("connection authorized: ").unwrap();
        let words = last.lines().next().unwrap().split([' ', '(', ',']);
        let facts = words.filter_map(|word| word.split_once('='));
        let facts = facts.filter(|(name, _)| ["user", "database", "protocol"].contains(name));
        (
            Vec::from_iter(facts.map(|(_, value)| value)).join(" "),
            ended,
        )
    }

    fn ours(&self, case: &str) -> (String, Output) {
        self.try_with(self.project.command("runs --store"), case)
    }

    #[track_caller]
    fn assert_both(&self, cases: &[(&str, &str)]) {
        for (case, expected) in cases {
            let mut psql = Command::new(self.server.client("psql").get_program());
            psql.args([
                "--no-psqlrc",
                "--no-password",
                "--command=SELECT",
                "--dbname",
            ]);
            for (login, ended) in [self.try_with(psql, case), self.ours(case)] {
                assert_eq!(login, *expected, "{case}\n{ended:#?}");
            }
        }
    }
}

#[test]
fn the_url_comes_before_a_service_and_that_before_the_variables() {
    let rig = Fixture::new();
    rig.write_private(
        ".pg_service.conf",
        "[first]\nuser=nobody\n\n[runs]\n# Ours.\nhost=127.0.0.1\nport={port}\nuser=postgres\ndbname=other\nsslmode=disable\n[last]\nuser=nobody",
    );
    rig.assert_both(&[
        (" PGHOST=127.0.0.1 PGPORT={port} PGUSER=postgres", TLS),
        ("127.0.0.1 PGPORT={port} PGUSER=sealed PGDATABASE=other", "sealed other TLSv1.3"),
        ("postgres@{ip}/postgres PGUSER=sealed PGDATABASE=other", TLS),
        ("sealed@{ip}/other?user=postgres&dbname=postgres", TLS),
        ("postgres@?hostaddr=127.0.0.1&port={port}", TLS),
        ("postgres@?host={sockets}&port={port}&sslmode=verify-full", PLAIN),
        ("?service=runs PGUSER=sealed PGSSLMODE=require", "postgres other"),
        ("/postgres?sslmode=require PGSERVICE=runs", TLS),
        ("postgres@{ip} PGSERVICE=absent", REFUSED),
        ("postgres@{ip}?keepalives=1&keepalives_idle=30&keepalives_interval=5&keepalives_count=3&tcp_user_timeout=9000", TLS),
        ("postgres@{ip}?client_encoding=UTF8&gssencmode=disable&sslcompression=0&sslsni=0&fallback_application_name=a", TLS),
        ("postgres@{ip}?keepalives_count=many", REFUSED),
        ("postgres@{ip} PGOPTIONS=-cno_such_setting=1", REFUSED),
        ("postgres@{ip}?target_session_attrs=primary", TLS),
        ("postgres@{ip}?target_session_attrs=prefer-standby", TLS),
        ("postgres@{ip} PGTARGETSESSIONATTRS=standby", REFUSED),
        ("postgres@{ip}?target_session_attrs=read-only", REFUSED),
    ]);
}

#[test]
fn a_password_comes_from_the_url_a_variable_or_a_private_file() {
    let rig = Fixture::new();
    let lines = r"# host:port:database:user:password
        *:*:other:guarded:wrong
        127.0.0.1:{port}:*:guarded:a\:b\\c
        *:*:*:*:wrong";
    rig.write_private(".pgpass", &lines.replace("  ", ""));
    let welcome = "guarded postgres TLSv1.3";
    rig.assert_both(&[
        ("guarded@{ip}/postgres", welcome),
        ("guarded@{ip}/postgres PGCHANNELBINDING=require", welcome),
        ("guarded@{ip}/other", REFUSED),
        ("guarded@{here}/postgres", REFUSED),
        ("guarded@{ip}/postgres PGPASSFILE=absent", REFUSED),
        ("guarded@{ip}/postgres PGPASSWORD=wrong", REFUSED),
        ("guarded:a:b%5Cc@{ip}/postgres PGPASSWORD=wrong", welcome),
        ("postgres@{ip} PGCHANNELBINDING=require", REFUSED),
    ]);
    fs::set_permissions(
        rig.project.path(".pgpass"),
        fs::Permissions::from_mode(0o644),
    )
    .unwrap();
    rig.assert_both(&[("guarded@{ip}/postgres", REFUSED)]);
}

#[test]
fn each_sslmode_encrypts_checks_and_falls_back_as_in_libpq() {
    let rig = Fixture::new();
    rig.copy_from_server("certified.crt", "wrong.crt");
    rig.assert_both(&[
        ("postgres@{ip} PGSSLMODE=disable", PLAIN),
        ("postgres@{ip}?sslmode=require PGSSLMODE=disable", TLS),
        ("postgres@{ip}?sslmode=allow", PLAIN),
        (
            "sealed@{ip}/postgres?sslmode=allow",
            "sealed postgres TLSv1.3",
        ),
        ("bare@{ip}/postgres", "bare postgres"),
        ("bare@{ip}/postgres?ssl=true", REFUSED),
        ("bare@{ip}/postgres PGREQUIRESSL=1", REFUSED),
        ("postgres@{ip}?sslrootcert=wrong.crt", PLAIN),
        (
            "postgres@{ip} PGSSLMODE=require PGSSLROOTCERT=wrong.crt",
            REFUSED,
        ),
        (
            "postgres@{ip} PGSSLMODE=require PGSSLROOTCERT=absent PGSSLCERT=absent",
            TLS,
        ),
        ("postgres@{here} PGSSLMODE=verify-full", REFUSED),
        (
            "postgres@{here} PGSSLMODE=verify-full PGSSLROOTCERT=authority.crt",
            TLS,
        ),
        (
            "postgres@{ip} PGSSLMODE=verify-full PGSSLROOTCERT=authority.crt",
            REFUSED,
        ),
        (
            "postgres@{ip} PGSSLMAXPROTOCOLVERSION=TLSv1.2",
            "postgres postgres TLSv1.2",
        ),
        ("postgres@{ip} PGSSLMODE=strict", REFUSED),
    ]);

    rig.copy_from_server("authority.crt", ".postgresql/root.crt");
    rig.copy_from_server("certified.crt", ".postgresql/postgresql.crt");
    rig.copy_from_server("certified.key", ".postgresql/postgresql.key");
    rig.assert_both(&[
        ("postgres@{ip}?sslmode=verify-ca", TLS),
        ("postgres@{ip}?sslmode=verify-full", REFUSED),
        (
            "certified@{here}/postgres?sslmode=verify-full",
            "certified postgres TLSv1.3",
        ),
    ]);

    rig.restart("ssl_max_protocol_version = 'TLSv1.2'");
    rig.assert_both(&[
        ("postgres@{ip}?ssl_min_protocol_version=TLSv1.3", PLAIN),
        (
            "postgres@{ip}?ssl_min_protocol_version=TLSv1.3&sslmode=require",
            REFUSED,
        ),
    ]);
    rig.restart("ssl = off");
    rig.assert_both(&[
        ("postgres@{here}", PLAIN),
        ("postgres@{here} PGSSLMODE=verify-full", REFUSED),
    ]);
}

/// The three recipes of "Creating Certificates" in PostgreSQL's manual.
#[test]
fn the_manuals_certificates_are_accepted_on_rsa_and_on_p521() {
    let rig = Fixture::new();
    let project = &rig.project;
    project.write("ca.cnf", "basicConstraints = critical,CA:true");
    let request = |file: &str, name: &str, key: &str| {
        format!("req -new -nodes -text -newkey {key} -keyout {file}.key -subj /CN={name}")
    };
    let issue = |file: &str, name: &str, key: &str, signing: &str| {
        project.openssl(&format!("{} -out csr", request(file, name, key)));
        project.openssl(&format!(
            "x509 -req -in csr -text -days 2 {signing} -out {file}.crt"
        ));
    };
    let by = |issuer: &str| format!("-CA {issuer}.crt -CAkey {issuer}.key -CAcreateserial");
    let check = |root: &str, version: &str| {
        let welcome = &format!("postgres postgres {version}");
        let trusting = format!("sslrootcert={root}&ssl_max_protocol_version={version}&sslmode");
        rig.assert_both(&[
            ("postgres@{ip}?sslmode=require", TLS),
            (
                &format!("postgres@{{here}}?{trusting}=verify-full"),
                welcome,
            ),
            (&format!("postgres@{{ip}}?{trusting}=verify-ca"), welcome),
            (&format!("postgres@{{ip}}?{trusting}=verify-full"), REFUSED),
            (
                "postgres@{here}?sslmode=verify-ca&sslrootcert=authority.crt",
                REFUSED,
            ),
        ]);
    };
    for (key, curve) in [
        ("rsa:2048", "prime256v1"),
        ("ec -pkeyopt ec_paramgen_curve:P-521", "secp521r1"),
    ] {
        project.openssl(&format!(
            "{} -x509 -out server.crt",
            request("server", "localhost", key)
        ));
        rig.present(&["server.crt"], &format!("ssl_ecdh_curve = '{curve}'"));
        check("server.crt", "TLSv1.3");

        issue("root", "root", key, "-signkey root.key -extfile ca.cnf");
        issue("server", "localhost", key, &by("root"));
        fs::write(
            rig.server.folder.join("authority.crt"),
            project.read("root.crt"),
        )
        .unwrap();
        rig.present(&["server.crt"], "");
        check("root.crt", "TLSv1.2");
        issue("client", "certified", "rsa:2048", &by("root"));
        rig.assert_both(&[(
            "certified@{ip}/postgres PGSSLCERT=client.crt PGSSLKEY=client.key",
            "certified postgres TLSv1.3",
        )]);

        issue(
            "middle",
            "middle",
            key,
            &format!("{} -extfile ca.cnf", by("root")),
        );
        issue("server", "localhost", key, &by("middle"));
        rig.present(&["server.crt", "middle.crt"], "");
        check("root.crt", "TLSv1.3");
    }
}

#[test]
fn what_cannot_be_honoured_is_refused_by_name_before_any_login() {
    let rig = Fixture::new();
    rig.project.write("revoked.crl", "");
    let log = || fs::read_to_string(rig.server.folder.join("log")).unwrap();
    let before = log().matches("connection received").count();
    for (case, name) in [
        ("postgres@{ip} PGGSSENCMODE=require", "PGGSSENCMODE"),
        ("postgres@{ip} PGREQUIREAUTH=scram-sha-256", "PGREQUIREAUTH"),
        (
            "postgres@{ip} PGSSLMODE=verify_full",
            "PGSSLMODE is disable, allow,",
        ),
        ("postgres@{ip}?sslcertmode=require", "`sslcertmode`"),
        ("postgres@{ip}?replication=database", "`replication`"),
        (
            "postgres@{ip}?sslnegotiation=direct",
            "`sslnegotiation=direct`",
        ),
        (
            "postgres@{ip}?ssl_max_protocol_version=TLSv1.1",
            "`ssl_max_protocol_version`",
        ),
        ("postgres@{ip}?ssl_mode=require", "write `sslmode`"),
        (
            "postgres@?host={sockets}&port={port}&requirepeer=postgres",
            "`requirepeer`",
        ),
        (
            "postgres@{ip}?sslmode=verify-ca&sslrootcert=authority.crt PGSSLCRL=revoked.crl",
            "PGSSLCRL",
        ),
    ] {
        rig.ours(case).1.exits(2).says(name);
    }
    assert_eq!(log().matches("connection received").count(), before);
}
