//! What the OCI distribution specification allows a registry, and docker-registry does not do.

use std::collections::HashMap;

use backstitch_bundle::Contents;
use serde_json::json;

use crate::support::mock::{Mock, Received, Reply};
use crate::support::{Output, Project};

/// `ada:sesame`.
const LOGIN: &str = "YWRhOnNlc2FtZQ==";
const MIB: usize = 1 << 20;

/// A registry, a bundle with one plugin, and a stored password.
struct Fixture {
    project: Project,
    registry: Mock,
}

impl Fixture {
    /// `quirk` may answer in the registry's place. Uploads ask for chunks of at least 5 MiB, and
    /// each `Location` is relative, has a query, and is good for one request.
    fn new(
        size: usize,
        mut quirk: impl FnMut(&Received) -> Option<Reply> + Send + 'static,
    ) -> Self {
        let (mut stored, mut uploads) = (HashMap::new(), Vec::<Option<Vec<u8>>>::new());
        let registry = Mock::start(move |asked| {
            if let Some(reply) = quirk(asked) {
                return reply;
            }
            let (path, query) = asked.path.split_once('?').unwrap_or((&asked.path, ""));
            let name = path.rsplit('/').next().unwrap();
            let so_far = name
                .parse()
                .ok()
                .filter(|_| query.starts_with("state=a%2Bb"));
            let so_far = so_far.and_then(|index: usize| uploads[index].take());
            let mut carry_on = |data| {
                uploads.push(Some(data));
                Reply::new(202).header("location", format!("{}?state=a%2Bb", uploads.len() - 1))
            };
            match (&*asked.method, so_far, query.split_once("&digest=")) {
                ("GET", ..) if path == "/v2/" => Reply::new(200),
                ("GET" | "HEAD", ..) if stored.contains_key(name) => {
                    Reply::new(200).body(Vec::clone(&stored[name]))
                }
                ("POST", ..) => carry_on(Vec::new()).header("oci-chunk-min-length", 5 * MIB),
                ("PATCH", Some(data), _) => {
                    let range = format!("{}-{}", data.len(), data.len() + asked.body.len() - 1);
                    match asked.header("content-range") == range {
                        true => carry_on([&*data, &asked.body].concat()),
                        false => Reply::new(416),
                    }
                }
                ("PUT", Some(data), Some((_, digest))) => {
                    stored.insert(digest.replace("%3A", ":"), [&*data, &asked.body].concat());
                    Reply::new(201)
                }
                ("PUT", ..) if path.contains("/manifests/") => {
                    stored.insert(name.into(), asked.body.clone());
                    Reply::new(201)
                }
                _ => Reply::new(404),
            }
        });
        let project = Project::new();
        let plugin: Vec<u8> = (0..=250).cycle().take(size).collect();
        let contents = Contents {
            plugins: [("large".into(), plugin.into())].into(),
            ..Contents::default()
        };
        let bundle = backstitch_bundle::pack(contents).unwrap();
        bundle.save(project.path("sent.stitch")).unwrap();
        let config = json!({"auths": {&registry.host: {"auth": LOGIN}}});
        project.write("config.json", config.to_string());
        Self { project, registry }
    }

    fn run(&self, words: &str) -> Output {
        let words = words.replace("HOST", &self.registry.host);
        let mut command = self.project.command(&format!("{words} --cache-dir cache"));
        command.env("DOCKER_CONFIG", self.project.path(""));
        self.project.spawn(&mut command).wait()
    }

    fn push(&self) -> Output {
        self.run("push sent.stitch HOST/team/large:v1")
    }

    #[track_caller]
    fn assert_comes_back(&self) {
        self.push().exits(0);
        self.run("pull HOST/team/large:v1").exits(0);
        let read = |name| std::fs::read(self.project.path(name)).unwrap();
        assert!(read("sent.stitch") == read("large.stitch"));
    }
}

fn challenge(realm: &str) -> Reply {
    let value = format!(r#"Bearer realm="{realm}/token",service="registry""#);
    Reply::new(401).header("www-authenticate", value)
}

#[test]
fn a_registry_that_takes_no_chunks_gets_one_piece() {
    Fixture::new(5 * MIB, |asked| {
        (asked.method == "PATCH").then(|| Reply::new(405))
    })
    .assert_comes_back();
}

#[test]
fn a_registry_that_takes_no_large_request_gets_chunks_of_the_size_that_it_asks_for() {
    let rig = Fixture::new(11 * MIB, |asked| {
        (asked.body.len() > 6 * MIB).then(|| Reply::new(413))
    });
    rig.assert_comes_back();
    let chunks = rig
        .registry
        .seen()
        .into_iter()
        .filter(|it| it.method == "PATCH");
    assert_eq!(
        Vec::from_iter(chunks.map(|it| it.body.len())),
        [5 * MIB, 5 * MIB, MIB]
    );
}

#[test]
fn an_upload_that_fails_whole_and_in_chunks_reports_the_relevant_error() {
    let full = r#"{"errors": [{"code": "SIZE_INVALID", "message": "over the quota"}]}"#;
    let rig = Fixture::new(10, move |asked| match &*asked.method {
        "PUT" => Some(Reply::new(400).body(full)),
        "PATCH" => Some(Reply::new(405)),
        _ => None,
    });
    rig.push()
        .exits(2)
        .says("400 Bad Request, `over the quota`");
}

#[test]
fn every_request_is_made_again_after_a_429_or_a_503() {
    let mut asked_so_far = HashMap::new();
    let rig = Fixture::new(10, move |asked| {
        let count = asked_so_far.entry((asked.method.clone(), asked.path.clone()));
        match count.and_modify(|count| *count += 1).or_insert(0) {
            0 => Some(Reply::new(429).header("retry-after", 0)),
            1 => Some(Reply::new(503).header("retry-after", "Wed, 21 Oct 2015 07:28:00 GMT")),
            _ => None,
        }
    });
    rig.assert_comes_back();

    for (wait, requests, cure) in [(0, 5, "try again later"), (3600, 1, "try again in 3600 s")] {
        let rig = Fixture::new(10, move |_| {
            Some(Reply::new(429).header("retry-after", wait))
        });
        rig.push().exits(2).says("too many requests").says(cure);
        assert_eq!(rig.registry.seen().len(), requests);
    }
}

#[test]
fn the_password_is_blamed_only_if_the_token_service_refuses_it() {
    for (status, expected) in [
        (401, "refused the stored password"),
        (503, "is out of order (503"),
        (429, "has had too many requests"),
        (404, "refused a request (404"),
        (200, "gave no usable token"),
    ] {
        let tokens = Mock::start(move |_| Reply::new(status).header("retry-after", 0));
        let realm = tokens.origin();
        let ended = Fixture::new(10, move |_| Some(challenge(&realm))).push();
        let said = ended.exits(2).says(expected).stderr;
        assert_eq!(said.contains("password"), status == 401, "{said}");
        assert_eq!(said.contains(&tokens.host), status != 401, "{said}");
    }
}

#[test]
fn a_token_that_expires_is_renewed_and_goes_to_no_other_host() {
    let mut issued = 0;
    let tokens = Mock::start(move |_| {
        issued += 1;
        Reply::new(200).body(json!({"access_token": format!("t{issued}")}).to_string())
    });
    let mirror = Mock::start(|asked| challenge(&format!("http://{}", asked.header("host"))));
    let (realm, elsewhere) = (tokens.origin(), mirror.origin());
    let rig = Fixture::new(10, move |asked| match asked.header("authorization") {
        "" => Some(challenge(&realm)),
        "Bearer t1" if asked.method == "PUT" => Some(challenge(&realm)),
        _ if asked.path.contains("/moved/") => Some(Reply::new(307).header("location", &elsewhere)),
        _ => None,
    });
    rig.assert_comes_back();
    let asked = tokens.seen();
    assert_eq!(asked.len(), 3);
    assert_eq!(asked[0].header("authorization"), format!("Basic {LOGIN}"));
    assert_eq!(
        asked[0].path,
        "/token?scope=repository%3Ateam%2Flarge%3Apull%2Cpush&service=registry"
    );

    rig.run("pull HOST/moved/large").exits(2);
    let [only] = &mirror.seen()[..] else {
        panic!("the other host's challenge was answered")
    };
    assert_eq!(only.header("authorization"), "");
}

#[test]
fn an_image_that_is_not_the_one_asked_for_is_refused() {
    let digest = format!("sha256:{}", "0".repeat(64));
    let stated = digest.clone();
    let rig = Fixture::new(10, move |asked| {
        let reply = Reply::new(200).body("{}");
        Some(match asked.path.ends_with("stated") {
            true => reply.header("docker-content-digest", &stated),
            false => reply,
        })
    });
    for reference in [format!("HOST/a@{digest}"), "HOST/a:stated".into()] {
        rig.run(&format!("pull {reference}"))
            .exits(2)
            .says("does not match its digest");
    }
}
