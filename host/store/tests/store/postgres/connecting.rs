//! URLs, logins, TLS and formats.

use backstitch_store::*;
use futures::future::join_all;
use test_postgres::{Database, free_port};

use super::connect;
use crate::fixtures::*;

async fn refusal(url: &str) -> Error {
    Postgres::connect(url).await.err().expect(url)
}

#[tokio::test]
async fn no_error_shows_the_password() {
    let database = Database::shared();
    let (port, closed, name) = (database.server.port, free_port(), &database.name);
    database.sql("CREATE USER guarded PASSWORD 'hunter2/@'");
    for (rest, expected) in [
        (
            format!("guarded:hunter2@127.0.0.1:{port}/{name}"),
            "refused the login",
        ),
        (
            format!("guarded:hunter2%2F%40@127.0.0.1:{port}/{name}"),
            "is closed to this user",
        ),
        (
            format!("postgres:hunter2@127.0.0.1:{port}/absent"),
            "make it with `createdb`",
        ),
        (
            format!("me:hunter2@127.0.0.1:{closed}/a"),
            "postgres://me@127.0.0.1:",
        ),
        (
            format!("127.0.0.1:{closed}/a?password=hunter2"),
            "cannot be reached",
        ),
        (format!("me:a@hunter2@127.0.0.1:{closed}/a"), "%40"),
        (format!("127.0.0.1:{closed}/a?password=a@hunter2"), "%40"),
        ("me:hunter2/a".into(), "`port`"),
        (
            format!("127.0.0.1:{closed}/a?password=a&hunter2"),
            "write `&` in a value as %26",
        ),
        (
            format!("guarded@127.0.0.1:{port}/{name}?password=&passfile=absent"),
            "wants a password",
        ),
        (
            format!("me:hunter2@127.0.0.1:{closed}/a?lease=0"),
            "from 1s to 1h",
        ),
        (
            format!("me:hunter2@127.0.0.1:{closed}/a?pool_size=x"),
            "from 2 to 1000",
        ),
        (
            format!("me:hunter2@127.0.0.1:{closed}/a?sslmode=yes"),
            "verify-ca or verify-full",
        ),
        (
            format!("me:hunter2@127.0.0.1:{closed}/a?sslrootcert=absent.pem"),
            "absent.pem cannot be read",
        ),
        (
            format!("me:hunter2@127.0.0.1:{closed}/a?colour=red"),
            "`colour`",
        ),
    ] {
        let why = refusal(&format!("postgres://{rest}")).await.to_string();
        assert!(
            why.contains(expected) && !why.contains("hunter2"),
            "{rest}: {why}"
        );
    }
    // A schema of its own is all that a user needs.
    database.sql("CREATE SCHEMA backstitch AUTHORIZATION guarded");
    let store = connect(&format!(
        "postgresql://guarded:hunter2%2F%40@127.0.0.1:{port}/{name}"
    ))
    .await;
    create(&store, new_run("a")).await;
}

#[tokio::test]
async fn tls_checks_what_its_mode_says() {
    let database = Database::shared();
    let (port, folder, name) = (
        database.server.port,
        database.server.folder.display(),
        &database.name,
    );
    let url = |who: &str, query: &str| {
        format!("postgres://{who}:{port}/{name}?hostaddr=127.0.0.1&{query}")
    };
    let trusting =
        |mode: &str, root: &str| format!("sslmode={mode}&sslrootcert={folder}/{root}.crt");
    let (right, wrong) = ("postgres@localhost", "postgres@127.0.0.1");
    for (who, query, is_accepted) in [
        (wrong, String::new(), true),
        (wrong, "sslmode=require".into(), true),
        (wrong, trusting("require", "certified"), false),
        (wrong, trusting("verify-ca", "authority"), true),
        (wrong, trusting("verify-full", "authority"), false),
        (right, trusting("verify-full", "authority"), true),
        (right, trusting("verify-full", "certified"), false),
        (right, "sslmode=verify-full".into(), false),
    ] {
        match Postgres::connect(&url(who, &query)).await {
            Ok(_store) => {
                let encrypted = "SELECT bool_and(ssl) FROM pg_stat_ssl JOIN pg_stat_activity USING (pid)
                                 WHERE application_name = 'backstitch' AND datname = current_database()";
                assert!(is_accepted && database.sql(encrypted) == "t", "{query}");
            }
            Err(error) => assert!(
                !is_accepted && error.to_string().contains("certificate"),
                "{query}: {error}"
            ),
        }
    }
    database.sql("CREATE USER certified SUPERUSER");
    let who = "certified@localhost";
    assert!(
        refusal(&url(who, ""))
            .await
            .to_string()
            .contains("refused the login")
    );
    connect(&url(
        who,
        &format!("sslcert={folder}/certified.crt&sslkey={folder}/certified.key"),
    ))
    .await;
}

#[tokio::test]
async fn many_can_make_the_store_at_once() {
    let database = Database::shared();
    let stores = join_all((0..8).map(|_| database.open())).await;
    create(&*stores[7], new_run("a")).await;
    assert_eq!(database.sql("SELECT count(*) FROM store_format"), "1");
}

#[tokio::test]
async fn what_is_not_a_store_of_a_known_format_is_refused() {
    let database = Database::shared();
    drop(database.open().await);
    for (change, expected) in [
        (
            "UPDATE store_format SET version = 99",
            "has format 99, and this version of Backstitch reads formats up to",
        ),
        ("DROP TABLE store_format", "some other program's tables"),
    ] {
        database.sql(change);
        let error = refusal(&database.url()).await;
        assert!(
            matches!(&error, Error::Unusable(why) if why.contains(expected)),
            "{error}"
        );
    }
}

/// Nothing is dialled here.
#[test]
fn a_url_is_read_as_libpq_reads_it() {
    for (url, expected) in [
        ("me@a/db?port=", "me@a:5432/db"),
        ("me@a:1/?dbname=", "me@a:1/me"),
        (
            "me@a:1/db?host=b&port=2&user=you&dbname=d%2Fb",
            "you@b:2/d/b",
        ),
        ("me@a,[::1]:2/db", "me@a:5432,[::1]:2/db"),
        ("me@/db?host=a,b&port=1", "me@a:1,b:1/db"),
        ("me@/db?host=a&host=b&port=1&port=2", "me@a:1,b:2/db"),
        ("me@%2Frun%2Fhere:1/db", "me@/run/here:1/db"),
    ] {
        let name = Postgres::name_of(&format!("postgres://{url}"));
        assert_eq!(name, Ok(format!("postgres://{expected}")));
    }
    let name = Postgres::name_of("postgres://me@/db?host=&port=").unwrap();
    let defaults = ["/var/run/postgresql", "/tmp"].map(|it| format!("postgres://me@{it}:5432/db"));
    assert!(defaults.contains(&name), "{name}");
}

#[tokio::test]
async fn a_server_that_says_nothing_is_passed_over() {
    let database = Database::shared();
    let listener = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let (silent, port) = (listener.local_addr().unwrap(), database.server.port);
    let url = |hosts: String| {
        format!(
            "postgres://postgres@{hosts}/{}?connect_timeout=2",
            database.name
        )
    };
    let why = refusal(&url(silent.to_string())).await.to_string();
    assert!(why.contains("no answer within 2s"), "{why}");
    connect(&url(format!("{silent},127.0.0.1:{port}"))).await;
}
