//! What concerns the SQLite file itself.

use std::fs;
use std::path::PathBuf;

use backstitch_core::Json;
use backstitch_machine::Status;
use backstitch_store::*;
use rusqlite::Connection;
use tempfile::TempDir;

use crate::fixtures::*;
use crate::tenancy::{Shared, node_with_acme};

pub struct File(TempDir);

impl File {
    pub fn path(&self) -> PathBuf {
        self.0.path().join("new folder/störe.db")
    }

    pub fn execute(&self, sql: &str) {
        Connection::open(self.path())
            .unwrap()
            .execute_batch(sql)
            .unwrap();
    }

    /// Why the store is refused, which must leave the file as it is.
    fn refusal(&self) -> String {
        let before = fs::read(self.path()).unwrap();
        let Err(Error::Unusable(why)) = Sqlite::open(self.path()) else {
            panic!("it was not refused")
        };
        assert!(fs::read(self.path()).unwrap() == before);
        why
    }
}

impl Shared for File {
    async fn node(&self) -> Box<dyn Tenancy> {
        Box::new(Sqlite::open(self.path()).unwrap())
    }
}

impl Backend for File {
    async fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    async fn open(&self) -> Box<dyn Store> {
        Box::new(Sqlite::open(self.path()).unwrap())
    }
}

#[cfg(unix)]
#[tokio::test]
async fn everything_is_private_to_its_user() {
    use std::os::unix::fs::PermissionsExt;
    let file = File::new().await;
    let store = file.open().await;
    create(&*store, new_run("a")).await;
    let entries: Vec<_> = fs::read_dir(file.path().parent().unwrap())
        .unwrap()
        .map(|entry| entry.unwrap())
        .collect();
    assert_eq!(
        entries.len(),
        4,
        "the file, its log, its index and its owners"
    );
    for entry in entries {
        assert_eq!(
            entry.metadata().unwrap().permissions().mode() & 0o077,
            0,
            "{entry:?}"
        );
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name() {
    let file = File::new().await;
    drop(file.open().await);
    file.execute("PRAGMA user_version = 99");
    assert!(
        file.refusal()
            .contains("has format 99, and this version of Backstitch reads formats up to 5")
    );
}

#[tokio::test]
async fn a_store_of_format_2_is_carried_on() {
    let file = File::new().await;
    fs::create_dir(file.path().parent().unwrap()).unwrap();
    file.execute(concat!(
        "PRAGMA journal_mode = WAL; PRAGMA application_id = 0x53746368; PRAGMA user_version = 2;",
        include_str!("../../src/sqlite/migrations/001_runs.sql"),
        include_str!("../../src/sqlite/migrations/001_tenants.sql"),
        include_str!("../../src/sqlite/migrations/001_schedules.sql"),
        include_str!("../../src/sqlite/migrations/002_usage.sql"),
        r#"INSERT INTO tenants VALUES ('acme', 0, 36, NULL, NULL, 1, '{}');
           INSERT INTO runs VALUES (1, 'acme', 'a', 0, 'checkout', 'running', 'pin', NULL, 1, 1, 'dead', 1, 0, '{}');
           INSERT INTO journal VALUES (1, 0, 'header'), (1, 1, '[7,{"payload":["sole","old"]}]')"#
    ));
    let store = file.node().await;
    let claim = store.claim(1).await.unwrap().unwrap();
    store
        .append(claim, &recording(1, ["new".into()]))
        .await
        .unwrap();
    assert_eq!(recorded(&*store, 1).await, ["old".into(), "new".into()]);
    assert_eq!(store.usage("acme").await.unwrap().stored_bytes, 66);
}

#[tokio::test]
async fn a_tenants_small_step_writes_only_its_row_and_index_entry() {
    let file = File::new().await;
    let store = node_with_acme(&file, None, None).await;
    let claim = create(&*store, new_run("a")).await;
    let log = || {
        fs::metadata(file.path().with_extension("db-wal"))
            .unwrap()
            .len()
    };
    let before = log();
    for from in 0..10 {
        store
            .append(claim, &recording(from, [Json::Null]))
            .await
            .unwrap();
    }
    assert_eq!((log() - before) / 4096, 20);
}

#[tokio::test]
async fn a_file_that_is_not_a_store_is_left_alone() {
    let file = File::new().await;
    fs::create_dir(file.path().parent().unwrap()).unwrap();
    file.execute("CREATE TABLE recipes (name)");
    assert!(
        file.refusal()
            .contains("some other program's SQLite database")
    );
    for text in ["x", "name,price\nscone,2\n"] {
        fs::write(file.path(), text).unwrap();
        assert!(file.refusal().contains("is not a store"));
    }
}

#[tokio::test]
async fn many_can_make_the_store_at_once() {
    let file = File::new().await;
    std::thread::scope(|scope| {
        (0..8).for_each(|_| _ = scope.spawn(|| Sqlite::open(file.path()).unwrap()))
    });
    create(&*file.open().await, new_run("a")).await;
}

#[tokio::test]
async fn a_write_that_fails_half_way_is_rolled_back() {
    let file = File::new().await;
    let store = file.open().await;
    let claim = create(&*store, new_run("a")).await;
    file.execute("ALTER TABLE effects RENAME TO hidden");
    let append = Append {
        changes: vec![add_effect(1, "")],
        ..recording(0, [Json::Null])
    };
    assert!(matches!(
        store.append(claim, &append).await,
        Err(Error::Unavailable(_))
    ));
    assert_eq!(recorded(&*store, claim.run).await, []);
    file.execute("ALTER TABLE hidden RENAME TO effects");
    store.append(claim, &append).await.unwrap();
    assert_eq!(recorded(&*store, claim.run).await, [Json::Null]);
}

#[tokio::test]
async fn a_damaged_journal_is_not_read_as_a_shorter_one() {
    let file = File::new().await;
    let store = file.open().await;
    let claim = create(&*store, new_run("a")).await;
    for from in 0..2 {
        store
            .append(claim, &recording(from, [Json::Null]))
            .await
            .unwrap();
    }
    file.execute("DELETE FROM journal WHERE upto = 1");
    assert!(matches!(
        store.records(claim.run, 0..u64::MAX).await,
        Err(Error::Damaged(_))
    ));
}

#[tokio::test]
async fn prune_gives_the_space_back() {
    let file = File::new().await;
    let store = file.open().await;
    let claim = create(&*store, new_run("a")).await;
    let large = Append {
        records: recording(0, ["x".repeat(8 << 20).into()]).records,
        ..releasing(Status::Succeeded)
    };
    store.append(claim, &large).await.unwrap();
    store.prune(&"acme".into(), 200).await.unwrap();
    drop(store);
    assert!(fs::metadata(file.path()).unwrap().len() < 1 << 20);
}

#[tokio::test(flavor = "multi_thread")]
async fn small_commits_write_over_the_log_rather_than_grow_it() {
    let file = File::new().await;
    let store = file.open().await;
    let claim = create(&*store, new_run("a")).await;
    for from in 0..1500 {
        let write = Append {
            is_alone: true,
            ..recording(from, [Json::Null])
        };
        store.append(claim, &write).await.unwrap();
    }
    let log = fs::metadata(file.path().with_extension("db-wal")).unwrap();
    // Each commit writes two pages.
    assert!(log.len() < 2000 * 4096, "{}", log.len());
}

/// Such a write may be made on the caller's thread. Here that is the only one that could free the store.
#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_lone_write_is_fenced_and_does_not_wait_for_another_process_on_its_thread() {
    let test = async {
        let file = File::new().await;
        let store = file.open().await;
        let claim = create(&*store, new_run("a")).await;
        let alone = |from| Append {
            is_alone: true,
            ..recording(from, [Json::Null])
        };
        for from in (0..20).step_by(2) {
            store.append(claim, &alone(from)).await.unwrap();
            let other = Connection::open(file.path()).unwrap();
            other.execute_batch("BEGIN IMMEDIATE").unwrap();
            tokio::spawn(async move { drop(other) });
            store.append(claim, &alone(from + 1)).await.unwrap();
        }
        store.claim(claim.run).await.unwrap().unwrap();
        assert_eq!(store.append(claim, &alone(20)).await, Err(Error::Fenced));
        assert_eq!(recorded(&*store, claim.run).await.len(), 20);
    };
    tokio::spawn(test).await.unwrap();
}
