//! DBOS is a Python library, so its program measures itself.

use std::process::Command;

use anyhow::Result;
use test_postgres::{Database, Server};

use crate::command::output;
use crate::figures::Figures;

pub fn measure(figures: &mut Figures) -> Result<()> {
    let database = Database::on(&Server::start(""));
    let mut python = Command::new(super::installed("python/bin/python"));
    figures.merge(&output(
        python
            .arg(super::program("dbos_chains.py"))
            .arg(database.url().replacen("postgres:", "postgresql:", 1)),
    )?)
}
