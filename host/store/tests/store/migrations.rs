//! Stores of earlier formats, with unfinished runs, open whole.

use std::path::Path;
use std::process::Command;

use backstitch_core::Json;
use backstitch_machine::{Fetch, Status};
use backstitch_store::*;
use rusqlite::Connection;
use test_postgres::Database;

use crate::fixtures::*;
use crate::sqlite::File;
use crate::tenancy::Shared;

/// What a run had before the migration: its key, records, undo entries and stored bytes.
type OldRun = [i64; 4];

const OLD_RUNS: &str = "
    SELECT key, (SELECT max(upto) FROM journal WHERE run = key), (SELECT count(*) FROM effects WHERE run = key),
           (SELECT sum(octet_length(lines)) FROM journal WHERE run = key)
               + (SELECT coalesce(sum(length(value)), 0) FROM notes WHERE run = key)
    FROM runs ORDER BY key";

fn unpack_released(archive: &str, file: &str, folder: &Path) {
    let released =
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/compatibility/0.1.0/unfinished");
    let mut tar = Command::new("tar");
    tar.args(["--no-same-owner", "-xzf"])
        .arg(released.join(archive))
        .arg(file);
    assert!(tar.current_dir(folder).status().unwrap().success());
}

/// Reads, appends to, finishes and prunes every run, and checks the tenant's usage on the way.
async fn carry_on(store: &dyn Tenancy, old_runs: Vec<OldRun>) {
    assert!(old_runs.len() > 100);
    let tenant = store.tenants().await.unwrap().remove(0).name;
    let before = store.usage(&tenant).await.unwrap();
    let mut of_runs = Usage::default();
    for [run, length, effects, bytes] in old_runs {
        let row = store.run(run).await.unwrap().unwrap();
        if row.tenant == tenant {
            of_runs.active_runs += u64::from(!row.status.is_finished());
            of_runs.stored_bytes += bytes as u64;
        }
        assert!(store.header(run).await.unwrap().is_some());
        assert_eq!(
            store.records(run, 0..u64::MAX).await.unwrap().len() as i64,
            length
        );
        let all = Fetch {
            zones: "".into(),
            positions: 0..u64::MAX,
        };
        assert_eq!(
            store.effects(run, &all).await.unwrap().0.len() as i64,
            effects
        );
        let claim = store.claim(run).await.unwrap().unwrap();
        let last = Append {
            from: length as u64,
            records: recording(0, [Json::Null]).records,
            ..releasing(Status::Cancelled)
        };
        store.append(claim, &last).await.unwrap();
    }
    assert!(of_runs.active_runs > 0);
    assert_eq!(before.active_runs, of_runs.active_runs);
    store.prune(&tenant, u64::MAX).await.unwrap();
    let versions = store.current_versions(&tenant).await.unwrap();
    let stored_bytes = versions.iter().map(|version| version.bytes).sum();
    assert!(before.stored_bytes >= of_runs.stored_bytes + stored_bytes);
    assert_eq!(
        store.usage(&tenant).await,
        Ok(Usage {
            active_runs: 0,
            stored_bytes
        })
    );
}

#[tokio::test]
async fn sqlite_stores_of_formats_3_and_4_are_carried_on() {
    // Format 4 has the tables of the released format 3.
    for format in [3, 4] {
        let file = File::new().await;
        let folder = file.path().parent().unwrap().to_owned();
        std::fs::create_dir(&folder).unwrap();
        unpack_released("sqlite.tar.gz", "store.db", &folder);
        std::fs::rename(folder.join("store.db"), file.path()).unwrap();
        file.execute(&format!("PRAGMA user_version = {format}"));
        let db = Connection::open(file.path()).unwrap();
        let mut old_runs = db.prepare(OLD_RUNS).unwrap();
        let old_runs = old_runs.query_map([], |row| {
            <(i64, i64, i64, i64)>::try_from(row).map(OldRun::from)
        });
        let old_runs = old_runs.unwrap().map(|run| run.unwrap()).collect();

        carry_on(&*file.node().await, old_runs).await;
        let triggers = "SELECT count(*) FROM sqlite_schema WHERE type = 'trigger'";
        assert_eq!(
            db.query_row(triggers, [], |row| row.get::<_, i64>(0))
                .unwrap(),
            0
        );
    }
}

#[tokio::test]
async fn postgres_stores_of_formats_3_and_4_are_carried_on() {
    let folder = tempfile::TempDir::new().unwrap();
    unpack_released("postgres.tar.gz", "store.sql", folder.path());
    for format in [3, 4] {
        let database = Database::shared();
        let mut psql = database.server.client("psql");
        psql.args(["-X", "--set=ON_ERROR_STOP=1", "--file"]);
        psql.arg(folder.path().join("store.sql"))
            .arg(&database.name);
        assert!(psql.output().unwrap().status.success());
        if format == 4 {
            database.sql(include_str!("../../src/postgres/migrations/004_keys.sql"));
            database.sql("UPDATE store_format SET version = 4");
        }
        let parse = |line: &str| {
            let numbers = line.split('|').map(|number| number.parse().unwrap());
            OldRun::try_from(Vec::from_iter(numbers)).unwrap()
        };
        let old_runs = database.sql(OLD_RUNS).lines().map(parse).collect();

        carry_on(&*database.node().await, old_runs).await;
        let functions =
            "SELECT count(*) FROM pg_proc WHERE pronamespace = 'backstitch'::regnamespace";
        assert_eq!(database.sql(functions), "0");
    }
}
