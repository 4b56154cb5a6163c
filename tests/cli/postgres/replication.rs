//! Logical replication of a store.

use std::process::Command;

use test_postgres::{Database, Server};

use crate::support::node::{ASK, HELLO};
use crate::support::{Project, eventually, repository};

const WITHOUT_PRIMARY_KEY: &str = "
    SELECT relname FROM pg_class WHERE relnamespace = 'backstitch'::regnamespace AND relkind = 'r'
    AND NOT EXISTS (SELECT FROM pg_index WHERE indrelid = pg_class.oid AND indisprimary)";

#[test]
fn a_new_store_can_be_made_where_every_table_is_published() {
    let (project, database) = (Project::with(HELLO), Database::shared());
    database.sql("CREATE PUBLICATION everything FOR ALL TABLES");
    project
        .run(&format!("run main.yaml --store {}", database.url()))
        .exits(0);
    assert_eq!(database.sql(WITHOUT_PRIMARY_KEY), "");
}

#[test]
fn a_released_store_is_migrated_while_published_and_its_replica_can_take_over() {
    let project = Project::with(ASK);
    let primary = Database::on(&Server::start("fsync = off\nwal_level = logical"));
    let replica = Database::shared();
    let tool = |command: &mut Command| {
        project.set_up(command);
        project.spawn(command).wait().exits(0);
    };
    let restore = |database: &Database, file: &str| {
        let mut psql = database.server.client("psql");
        tool(psql.args([
            "-X",
            "--set=ON_ERROR_STOP=1",
            "--file",
            file,
            &database.name,
        ]));
    };
    let on = |database: &Database, words: &str| {
        project.run(&format!("{words} --store {}", database.url()))
    };

    let released = repository().join("tests/compatibility/0.1.0/unfinished/postgres.tar.gz");
    tool(
        Command::new("tar")
            .args(["--no-same-owner", "-xzf"])
            .arg(released)
            .arg("store.sql"),
    );
    restore(&primary, "store.sql");
    primary.sql("CREATE PUBLICATION everything FOR ALL TABLES");
    on(&primary, "runs").exits(0);
    assert_eq!(primary.sql(WITHOUT_PRIMARY_KEY), "");

    let dump = [
        "--schema-only",
        "--schema=backstitch",
        "--file=schema.sql",
        &primary.name,
    ];
    tool(primary.server.client("pg_dump").args(dump));
    restore(&replica, "schema.sql");
    let subscribe = format!(
        "CREATE SUBSCRIPTION copy CONNECTION '{}' PUBLICATION everything",
        primary.url()
    );
    replica.server.sql(&replica.name, &subscribe);
    on(&primary, "run main.yaml --id before -i key=before").exits(3);
    eventually("the replica has caught up", || {
        let sql = "SELECT EXISTS (SELECT FROM runs WHERE id = 'before' AND status = 'halted')
                   AND (SELECT bool_and(srsubstate = 'r') FROM pg_subscription_rel)";
        (replica.sql(sql) == "t").then_some(())
    });
    replica.server.sql(&replica.name, "DROP SUBSCRIPTION copy");

    assert_eq!(on(&replica, "resume before --payload 7").exits(0).json(), 7);
    on(&replica, "run main.yaml --id after -i key=after").exits(3);
    let newest = "SELECT id FROM runs ORDER BY key DESC LIMIT 1";
    assert_eq!(replica.sql(newest), "after");
}
