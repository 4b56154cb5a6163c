//! `push`, `pull` and `oci://`, against Debian's docker-registry on loopback.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use backstitch_bundle::Contents;
use serde_json::{Value, json};

use crate::bundles::{HELLO, bytes, packed, tool, using};
use crate::support::{Output, Process, Project, eventually, test_plugin};

/// The user `ada`, with the password `open:sesame`.
const HTPASSWD: &str = "ada:$2b$04$wICT4o60Uud.nEgmavzXN.MLSz50ibR8tsXk0lZpicYrtKZT.rXjy";
/// `ada:open:sesame`, as `docker login` stores it.
const LOGIN: &str = "YWRhOm9wZW46c2VzYW1l";

struct Registry<'a> {
    project: &'a Project,
    host: String,
    process: Option<Process>,
}

impl<'a> Registry<'a> {
    fn open(project: &'a Project) -> Self {
        Self::start(project, json!({"http": {}}))
    }

    /// With a password, and a self-signed certificate on P-521.
    fn with_password(project: &'a Project) -> Self {
        project.openssl("req -x509 -nodes -newkey ec -pkeyopt ec_paramgen_curve:P-521 -subj /CN=127.0.0.1 -keyout tls.key -out tls.pem");
        project.write("htpasswd", HTPASSWD);
        let settings = json!({
            "http": {"tls": {"certificate": "tls.pem", "key": "tls.key"}},
            "auth": {"htpasswd": {"realm": "test", "path": "htpasswd"}},
        });
        Self::start(project, settings)
    }

    fn start(project: &'a Project, mut settings: Value) -> Self {
        settings["version"] = json!(0.1);
        settings["http"]["addr"] = json!("127.0.0.1:0");
        settings["storage"] = json!({"filesystem": {"rootdirectory": project.path("registry")}});
        project.write("registry.yml", settings.to_string());
        let mut command = Command::new("docker-registry");
        project.set_up(command.args(["serve", "registry.yml"]));
        let mut process = project.spawn(&mut command);
        process.await_stderr("listening on");
        let host = eventually("the registry names its port", || {
            Some(
                process
                    .stderr()
                    .split_once("listening on ")?
                    .1
                    .split_once(['"', ','])?
                    .0
                    .to_owned(),
            )
        });
        Self {
            project,
            host,
            process: Some(process),
        }
    }

    fn stop(&mut self) {
        self.process.take().unwrap().kill();
    }

    /// The command, with `HOST` for this registry and none of this machine's passwords.
    fn command(&self, words: &str) -> Command {
        let mut command = self.project.command(&words.replace("HOST", &self.host));
        command.env("DOCKER_CONFIG", self.project.path("docker"));
        if self.project.path("tls.pem").exists() {
            command
                .env("SSL_CERT_FILE", self.project.path("tls.pem"))
                .env_remove("SSL_CERT_DIR");
        }
        command
    }

    #[track_caller]
    fn run(&self, words: &str) -> Output {
        self.project.spawn(&mut self.command(words)).wait()
    }
}

#[test]
fn a_signed_bundle_comes_back_byte_for_byte_and_runs_offline_once_pinned() {
    let project = packed();
    let mut registry = Registry::open(&project);
    let pinned = registry
        .run("push hello.stitch oci://HOST/team/greeting:1")
        .exits(0)
        .stdout;
    let trusting = format!("run {pinned} --cache-dir cache --trust ours.pub");
    registry
        .run(&format!("run {pinned} --cache-dir cache"))
        .exits(0);
    registry.run(&trusting).exits(2).says("not signed");

    project.run("sign hello.stitch --key ours.key").exits(0);
    registry
        .run("push hello.stitch oci://HOST/team/greeting:1")
        .exits(0);
    registry.run(&trusting).exits(0);
    registry
        .run("pull oci://HOST/team/greeting:1 --cache-dir cache --trust theirs.pub")
        .exits(2)
        .says("not trusted");
    assert!(!project.path("greeting.stitch").exists());
    registry
        .run("pull oci://HOST/team/greeting:1 --cache-dir other --trust ours.pub")
        .exits(0);
    assert!(bytes(&project, "greeting.stitch") == bytes(&project, "hello.stitch"));
    tool(&project, "minisign -V -m greeting.stitch -p ours.pub").exits(0);
    registry
        .run("pull oci://HOST/team/greeting:2")
        .exits(2)
        .says("no such bundle");

    registry.stop();
    assert_eq!(registry.run(&trusting).exits(0).json(), "hi");
    registry
        .run(&trusting.replace("ours", "theirs"))
        .exits(2)
        .says("not trusted");
    registry
        .run("run oci://HOST/team/greeting:1 --cache-dir other")
        .exits(2)
        .says("cannot reach the registry")
        .says(pinned.trim());
}

#[test]
fn a_tag_follows_the_registry_and_a_digest_does_not() {
    let project = packed();
    let registry = Registry::open(&project);
    let pinned = registry.run("push hello.stitch HOST/hello").exits(0).stdout;
    let result = |source: &str| {
        registry
            .run(&format!("run {source} --cache-dir cache"))
            .exits(0)
            .json()
    };
    assert_eq!(result("oci://HOST/hello"), "hi");

    project.write("main.yaml", HELLO.replace("hi", "ho"));
    project.run("pack main.yaml -o next.stitch").exits(0);
    registry
        .run(&format!("push next.stitch {pinned}"))
        .exits(2)
        .says("push it to a tag");
    registry.run("push next.stitch HOST/hello").exits(0);
    assert_eq!(result("oci://HOST/hello:latest"), "ho");

    // A cache that holds the wrong bundle under this digest is passed over.
    let hash = pinned.trim().rsplit(':').next().unwrap();
    let cached = format!("cache/bundles/sha256-{hash}.stitch");
    assert!(project.path(&cached).exists());
    project.write(&cached, bytes(&project, "next.stitch"));
    assert_eq!(result(&pinned), "hi");
}

#[test]
fn a_plugin_comes_from_a_registry_and_is_packed_with_its_workflow() {
    let project = Project::new();
    let mut registry = Registry::open(&project);
    project.write("kit.wasm", fs::read(test_plugin("kit")).unwrap());
    project.run("pack kit.wasm -o kit.stitch").exits(0);
    let pinned = registry
        .run("push kit.stitch oci://HOST/kit:1")
        .exits(0)
        .stdout;
    project.write(
        "main.yaml",
        using(&format!("oci://{}/kit:1#kit", registry.host)),
    );
    let result = registry.run("run main.yaml").exits(0).json();
    registry.run("pack main.yaml -o main.stitch").exits(0);

    registry.stop();
    assert_eq!(registry.run("run main.stitch").exits(0).json(), result);
    project.write("main.yaml", using(pinned.trim()));
    assert_eq!(registry.run("run main.yaml").exits(0).json(), result);
}

#[test]
fn a_large_blob_arrives_whole_and_a_changed_one_is_refused() {
    let project = Project::new();
    let registry = Registry::open(&project);
    let blob: Vec<u8> = (0..=250).cycle().take(5 << 20).collect();
    let bundle = backstitch_bundle::pack(Contents {
        plugins: [("large".into(), blob.clone().into())].into(),
        ..Contents::default()
    })
    .unwrap();
    bundle.save(project.path("sent.stitch")).unwrap();
    registry.run("push sent.stitch HOST/large").exits(0);
    registry.run("pull HOST/large --cache-dir first").exits(0);
    assert!(bytes(&project, "large.stitch") == bundle.as_bytes());

    let hash = &bundle.manifest().plugins["large"]["sha256:".len()..];
    let stored = format!(
        "registry/docker/registry/v2/blobs/sha256/{}/{hash}/data",
        &hash[..2]
    );
    for (changed, why) in [
        (vec![0; blob.len()], "did not arrive whole"),
        ([&blob[..], b"more"].concat(), "longer than stated"),
    ] {
        project.write(&stored, changed);
        registry
            .run("pull HOST/large -o again.stitch --cache-dir second")
            .exits(2)
            .says(why);
    }
    assert!(!project.path("again.stitch").exists());
}

#[test]
fn a_large_blob_gets_through_a_proxy_that_limits_the_size_of_a_request() {
    let project = Project::new();
    let registry = Registry::open(&project);
    let (port, target) = (test_postgres::free_port(), &registry.host);
    let folders = ["client_body", "proxy", "fastcgi", "uwsgi", "scgi"];
    let folders = folders
        .map(|name| format!("{name}_temp_path {name};"))
        .concat();
    let config = format!(
        "daemon off; master_process off; pid nginx.pid; events {{}}
         http {{ access_log off; {folders} server {{
             listen 127.0.0.1:{port}; client_max_body_size 5m;
             location / {{ proxy_pass http://{target}; proxy_set_header Host $http_host; }}
         }} }}"
    );
    project.write("nginx.conf", config);
    // Debian keeps it where only root's `PATH` leads.
    let path = format!("{}:/usr/sbin", std::env::var("PATH").unwrap());
    let mut nginx = Command::new("nginx");
    nginx
        .env("PATH", path)
        .args(["-e", "stderr", "-c", "nginx.conf", "-p"]);
    let _nginx = project.spawn(nginx.arg(project.path("")));
    eventually("nginx listens", || {
        std::net::TcpStream::connect(("127.0.0.1", port)).ok()
    });

    let blob: Vec<u8> = (0..=250).cycle().take(20 << 20).collect();
    let contents = Contents {
        plugins: [("large".into(), blob.into())].into(),
        ..Contents::default()
    };
    let bundle = backstitch_bundle::pack(contents).unwrap();
    bundle.save(project.path("sent.stitch")).unwrap();
    registry
        .run(&format!("push sent.stitch 127.0.0.1:{port}/large"))
        .exits(0);
    registry.run("pull HOST/large --cache-dir cache").exits(0);
    assert!(bytes(&project, "large.stitch") == bundle.as_bytes());
}

#[test]
fn pushes_and_pulls_interoperate_with_skopeo() {
    let project = packed();
    let registry = Registry::open(&project);
    let copy = |ends: &str| {
        let words = format!(
            "skopeo --insecure-policy copy --src-no-creds --dest-no-creds --src-tls-verify=false --dest-tls-verify=false {ends}"
        );
        tool(&project, &words.replace("HOST", &registry.host)).exits(0);
    };
    copy("oci-archive:hello.stitch docker://HOST/theirs:1");
    registry
        .run("pull HOST/theirs:1 --cache-dir cache")
        .exits(0);
    assert!(bytes(&project, "theirs.stitch") == bytes(&project, "hello.stitch"));

    registry.run("push hello.stitch HOST/ours:1").exits(0);
    copy("docker://HOST/ours:1 oci-archive:copy.stitch");
    project.run("sign copy.stitch --key ours.key").exits(0);
    registry
        .run("push copy.stitch HOST/copy:1")
        .exits(2)
        .says("another tool wrote this tar");
}

#[test]
fn a_registry_with_a_password_takes_the_one_that_docker_stored() {
    let project = packed();
    let registry = Registry::with_password(&project);
    let store = |config: Value| {
        project.write(
            "docker/config.json",
            config.to_string().replace("HOST", &registry.host),
        )
    };
    let (push, pull) = (
        "push hello.stitch oci://HOST/team/hello:1",
        "pull oci://HOST/team/hello:1 -o back.stitch --cache-dir cache",
    );

    store(json!({"auths": {"registry.example.com": {"auth": LOGIN}}}));
    for words in [push, pull] {
        registry
            .run(words)
            .exits(2)
            .says("wants a password")
            .says(&format!("docker login {}", registry.host));
    }
    store(json!({"auths": {"HOST": {"username": "ada", "password": "barley"}}}));
    let refused = registry
        .run(push)
        .exits(2)
        .says("refused the stored password");
    assert!(!refused.stderr.contains("barley"));
    store(json!({"auths": {"https://HOST/v1/": {"auth": LOGIN}}}));
    registry.run(push).exits(0);
    registry.run(pull).exits(0);
    assert!(bytes(&project, "back.stitch") == bytes(&project, "hello.stitch"));

    // No password goes to a server whose certificate is not trusted.
    let stranger = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
    project.write("stranger.pem", stranger.cert.pem());
    project
        .spawn(
            registry
                .command(pull)
                .env("SSL_CERT_FILE", project.path("stranger.pem")),
        )
        .wait()
        .exits(2)
        .says("certificate");

    store(json!({"credsStore": "other", "credHelpers": {"HOST": "test"}}));
    registry
        .run(pull)
        .exits(2)
        .says("docker-credential-test cannot be run");
    let script = format!(
        "#!/bin/sh\nread host\n[ \"$1 $host\" = 'get {}' ] && echo '{}'",
        registry.host,
        json!({"Username": "ada", "Secret": "open:sesame"})
    );
    project.write("bin/docker-credential-test", script);
    fs::set_permissions(
        project.path("bin/docker-credential-test"),
        fs::Permissions::from_mode(0o755),
    )
    .unwrap();
    project
        .spawn(registry.command(pull).env("PATH", project.path("bin")))
        .wait()
        .exits(0);
}
