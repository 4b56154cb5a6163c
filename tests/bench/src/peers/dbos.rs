//! DBOS is a Python library, so its program times itself, one workload for each line that it is sent.

use std::io::{BufRead, BufReader, Write};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use test_postgres::{Database, Server};

use crate::command::Running;
use crate::figures::Figures;
use crate::library::Library;
use crate::workloads::{chain_rate, many_rate};

/// Measures Backstitch and DBOS turn by turn. Each has a server of its own, with the same settings.
pub async fn compare(figures: &mut Figures) -> Result<()> {
    let [ours, theirs] = [(); 2].map(|()| Database::on(&Server::start("")));
    let library = Library::open(ours.url(), None).await?;
    let mut python = Running(
        Command::new(super::installed("python/bin/python"))
            .arg(super::program("dbos_chains.py"))
            .arg(theirs.url().replacen("postgres:", "postgresql:", 1))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .context("`cargo xtask bench` installs DBOS")?,
    );
    let mut requests = python.0.stdin.take().context("it has a pipe")?;
    let mut answers = BufReader::new(python.0.stdout.take().context("it has a pipe")?).lines();
    let mut rate = |workload: &str| -> Result<f64> {
        writeln!(requests, "{workload}")?;
        Ok(answers.next().context("DBOS has stopped")??.parse()?)
    };
    figures
        .compare(
            ["PostgreSQL, chain", "DBOS, chain"],
            "steps/s",
            async || chain_rate(&library).await,
            async || rate("chain"),
        )
        .await?;
    figures
        .compare(
            ["PostgreSQL, many", "DBOS, many"],
            "steps/s",
            async || many_rate(&library).await,
            async || rate("many"),
        )
        .await
}
