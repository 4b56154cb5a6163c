//! Self-signed certificates, as `openssl req -x509` makes them.

use std::process::Command;

use crate::support::node::HELLO;
use crate::support::{Output, Project};

fn self_sign(project: &Project, name: &str, key: &str) {
    project.openssl(&format!(
        "req -x509 -nodes -newkey {key} -subj /CN=127.0.0.1 -keyout {name}.key -out {name}.crt"
    ));
}

fn trusting(project: &Project, name: &str, mut command: Command) -> Output {
    command.env("SSL_CERT_FILE", format!("{name}.crt"));
    project.spawn(command.env_remove("SSL_CERT_DIR")).wait()
}

#[test]
fn a_plugin_reaches_openssls_server_once_its_certificate_is_trusted() {
    let project = Project::new();
    self_sign(&project, "rsa", "rsa:2048");
    for curve in ["P-256", "P-521"] {
        self_sign(
            &project,
            curve,
            &format!("ec -pkeyopt ec_paramgen_curve:{curve}"),
        );
    }
    for (name, other, flags) in [
        ("rsa", "P-256", ""),
        ("P-521", "rsa", "-tls1_3 -groups P-521"),
        ("P-521", "rsa", "-tls1_2 -groups P-521"),
        ("P-256", "rsa", "-tls1_2 -sigalgs ECDSA+SHA512"),
    ] {
        let port = test_postgres::free_port();
        let words = format!(
            "s_server -www -accept 127.0.0.1:{port} -cert {name}.crt -key {name}.key {flags}"
        );
        let mut server = Command::new("openssl");
        project.set_up(server.args(words.split_whitespace()));
        let _server = project.spawn(&mut server);
        crate::support::eventually("it listens", || {
            std::net::TcpStream::connect(("127.0.0.1", port)).ok()
        });

        let origin = format!("https://127.0.0.1:{port}");
        project.write(
            "main.yaml",
            format!("steps: {{a: {{uses: http/get, with: {{url: '{origin}'}}}}}}"),
        );
        let run = || project.command(&format!("run main.yaml --allow-http {origin}"));
        assert_eq!(
            trusting(&project, name, run()).exits(0).json()["status"],
            200
        );
        trusting(&project, other, run())
            .exits(1)
            .says("SSL_CERT_FILE");
    }
}

#[test]
fn the_command_reaches_a_server_with_a_self_signed_certificate() {
    let project = Project::with(HELLO);
    for name in ["own", "other"] {
        self_sign(&project, name, "rsa:2048");
    }
    let token = project.add_tenant("acme");
    let node = project.serve("--tls-cert own.crt --tls-key own.key");
    let run = || {
        let mut command = project.command(&format!("run main.yaml --server {}", node.url));
        command.env("BACKSTITCH_TOKEN", &token);
        command
    };
    assert_eq!(trusting(&project, "own", run()).exits(0).json(), "hello");
    trusting(&project, "other", run())
        .exits(5)
        .says("certificate");
}
