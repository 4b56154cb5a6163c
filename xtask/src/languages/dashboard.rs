//! Checks the dashboard's source, and drives it in a browser.

use anyhow::Result;

use super::Backstitch;
use crate::packages;
use crate::shell::run;

const CHECKS: &str = "
biome ci --error-on-warnings host/server/dashboard tests/dashboard
tsc --project host/server/dashboard
npm install --silent --no-audit --no-fund --prefix tests/dashboard
";

pub fn dashboard() -> Result<()> {
    packages::install(&[("chromium", "chromium")])?;
    let Backstitch { program, tools } = Backstitch::find()?;
    tools.shell(".", CHECKS)?;
    let mut tests = tools.command("npm", "test --prefix tests/dashboard");
    run(tests.env("BACKSTITCH_TEST_BINARY", program))
}
