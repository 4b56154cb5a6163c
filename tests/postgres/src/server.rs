//! Starts and stops a server.

use std::fs;
use std::io::Write;
use std::os::unix::fs::{PermissionsExt, chown};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

/// PostgreSQL refuses to run as root.
const NOBODY: u32 = 65534;

/// The user `postgres` needs nothing; `guarded` needs a password and `certified` a certificate.
const ACCESS: &str = "
host    all postgres  127.0.0.1/32 trust
host    all guarded   127.0.0.1/32 scram-sha-256
hostssl all certified 127.0.0.1/32 cert
";

/// A server with files of its own. It ends when this is dropped or the process dies.
pub struct Server {
    /// Where it listens, on 127.0.0.1.
    pub port: u16,
    /// Holds `authority.crt`, which has signed `localhost.crt` and `certified.crt`, and their `.key` files.
    pub folder: PathBuf,
    /// Cleans up once its input is closed.
    janitor: Child,
}

impl Server {
    /// Starts one with these lines added to its configuration.
    pub fn start(settings: &str) -> Arc<Self> {
        let folder = tempfile::Builder::new()
            .prefix("postgres")
            .tempdir()
            .unwrap()
            .keep();
        hand_over(&folder);
        let janitor = unprivileged("sh".into())
            .args([
                "-c",
                r#"read _; "$0" stop --pgdata "$1/data" --mode immediate; rm -rf "$1""#,
            ])
            .args([&program("pg_ctl"), &folder])
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .stderr(Stdio::null())
            .process_group(0)
            .spawn()
            .unwrap();
        let server = Self {
            port: crate::free_port(),
            folder,
            janitor,
        };
        let (port, data) = (server.port, server.folder.join("data"));
        output(
            unprivileged(program("initdb"))
                .args([
                    "--no-sync",
                    "--no-locale",
                    "--encoding=UTF8",
                    "--username=postgres",
                ])
                .arg(&data),
        );
        server.make_certificates();
        fs::write(data.join("pg_hba.conf"), ACCESS).unwrap();
        let mut configuration = fs::File::options()
            .append(true)
            .open(data.join("postgresql.conf"))
            .unwrap();
        writeln!(
            configuration,
            "listen_addresses = '127.0.0.1'\nport = {port}\nunix_socket_directories = ''\nmax_connections = 300
             ssl = on\nssl_ca_file = '../authority.crt'\nssl_cert_file = '../localhost.crt'\nssl_key_file = '../localhost.key'
             {settings}"
        )
        .unwrap();
        server.resume();
        Arc::new(server)
    }

    /// Stops it as a crash would, with no checkpoint.
    pub fn crash(&self) {
        output(self.control("stop").arg("--mode=immediate"));
    }

    /// Starts it again, and waits until it has recovered.
    pub fn resume(&self) {
        let log = self.folder.join("log");
        let started = self
            .control("start")
            .arg("--log")
            .arg(&log)
            .output()
            .unwrap();
        assert!(
            started.status.success(),
            "PostgreSQL did not start: {:?}",
            fs::read_to_string(log)
        );
    }

    /// Runs statements in a database, and gives their rows as `psql` writes them.
    pub fn sql(&self, database: &str, sql: &str) -> String {
        output(self.client("psql").args([
            "--no-psqlrc",
            "--quiet",
            "--tuples-only",
            "--no-align",
            "--dbname",
            database,
            "--command",
            sql,
        ]))
    }

    /// One of PostgreSQL's client programs, pointed at this server.
    pub fn client(&self, name: &str) -> Command {
        let mut command = Command::new(program(name));
        command
            .args([
                "--host=127.0.0.1",
                "--username=postgres",
                &format!("--port={}", self.port),
            ])
            .env("PGSSLMODE", "disable");
        command
    }

    fn control(&self, action: &str) -> Command {
        let mut command = unprivileged(program("pg_ctl"));
        command
            .args([action, "--timeout=300", "--pgdata"])
            .arg(self.folder.join("data"));
        command
    }

    fn make_certificates(&self) {
        let write = |name: String, text: String| {
            let path = self.folder.join(name);
            fs::write(&path, text).unwrap();
            fs::set_permissions(&path, fs::Permissions::from_mode(0o600)).unwrap();
            hand_over(&path);
        };
        let named = |name: &str| {
            let mut params = CertificateParams::new([name.to_owned()]).unwrap();
            params.distinguished_name.push(DnType::CommonName, name);
            params
        };
        let mut params = named("authority");
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        let authority = CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap();
        write("authority.crt".into(), authority.pem());
        for name in ["localhost", "certified"] {
            let key = KeyPair::generate().unwrap();
            write(
                format!("{name}.crt"),
                named(name).signed_by(&key, &authority).unwrap().pem(),
            );
            write(format!("{name}.key"), key.serialize_pem());
        }
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        _ = self.janitor.wait();
    }
}

/// Debian keeps the server's programs off `PATH`, in a folder for each version.
fn program(name: &str) -> PathBuf {
    let versions = fs::read_dir("/usr/lib/postgresql")
        .into_iter()
        .flatten()
        .flatten();
    let path = std::env::var_os("PATH").unwrap_or_default();
    let newest = versions
        .map(|version| version.path().join("bin"))
        .filter(|folder| folder.join("initdb").is_file())
        .max();
    newest
        .or_else(|| std::env::split_paths(&path).find(|folder| folder.join("initdb").is_file()))
        .expect("PostgreSQL is not installed; `cargo xtask test` installs it")
        .join(name)
}

fn unprivileged(program: PathBuf) -> Command {
    let mut command = Command::new(program);
    command.current_dir("/");
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command
}

fn hand_over(path: &Path) {
    if rustix::process::geteuid().is_root() {
        chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
    }
}

fn output(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "{command:?}: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    String::from_utf8(output.stdout).unwrap().trim().into()
}
