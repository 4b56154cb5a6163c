//! A store behind PgBouncer.

use std::path::Path;
use std::process::Command;

use test_postgres::{Database, free_port};

use crate::support::node::HELLO;
use crate::support::{Process, Project};

/// Gives the process, and the port that it listens on.
fn pgbouncer(project: &Project, database: &Database, settings: &str) -> (Process, u16) {
    let (name, target, port) = (&database.name, database.server.port, free_port());
    let config = format!(
        "[databases]\n{name} = host=127.0.0.1 port={target} user=postgres\n\
         [pgbouncer]\nlisten_addr = 127.0.0.1\nlisten_port = {port}\nunix_socket_dir =\nauth_type = any\n{settings}\n"
    );
    project.write("pgbouncer.ini", config);
    // Debian keeps it where only root's `PATH` leads.
    let debians = Path::new("/usr/sbin/pgbouncer");
    let mut command = Command::new(if debians.exists() {
        debians
    } else {
        Path::new("pgbouncer")
    });
    if rustix::process::geteuid().is_root() {
        command.arg("--user=nobody");
    }
    project.set_up(command.arg("pgbouncer.ini"));
    let mut process = project.spawn(&mut command);
    process.await_stderr("process up");
    (process, port)
}

#[test]
fn a_pooler_that_shares_sessions_is_named_and_keeps_none_of_our_settings() {
    let (project, database) = (Project::with(HELLO), Database::shared());
    project
        .run(&format!("run main.yaml --store {}", database.url()))
        .exits(0);
    for (settings, warm) in [
        ("pool_mode = transaction", 0),
        ("pool_mode = transaction\ndefault_pool_size = 1", 0),
        ("pool_mode = transaction", 3),
        ("pool_mode = transaction\nserver_round_robin = 1", 2),
        ("pool_mode = transaction\nserver_round_robin = 1", 3),
        ("pool_mode = statement", 0),
    ] {
        let (_pooler, port) = pgbouncer(&project, &database, settings);
        let url = database.url_at(port);
        let psql = |sql: &str| {
            let mut command = database.server.client("psql");
            project.spawn(command.args(["-XAt", "--dbname", &url, "--command", sql]))
        };
        // Clients that wait for each other make the pooler open as many server connections.
        let meeting = format!(
            "DO $$ BEGIN WHILE (SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND query LIKE 'DO%{port}%') < {warm}
             LOOP PERFORM pg_sleep(0.02), pg_stat_clear_snapshot(); END LOOP; END $$"
        );
        for client in Vec::from_iter((0..warm).map(|_| psql(&meeting))) {
            client.wait().exits(0);
        }
        let refused = project.run(&format!("run main.yaml --store {url}"));
        refused
            .exits(2)
            .says("PgBouncer")
            .says("`pool_mode` to `session`");
        assert_eq!(psql("SHOW enable_seqscan").wait().exits(0).stdout, "on\n");
    }
}

#[test]
fn a_pooler_in_session_mode_works() {
    let (project, database) = (Project::with(HELLO), Database::shared());
    let (_pooler, port) = pgbouncer(&project, &database, "pool_mode = session");
    for _ in 0..2 {
        let run = project.run(&format!("run main.yaml --store {}", database.url_at(port)));
        assert_eq!(run.exits(0).json(), "hello");
    }
}
