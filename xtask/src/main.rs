//! `cargo xtask`: the project's chores.

mod bench;
mod digest;
mod fuzz;
mod installs;
mod languages;
mod packages;
mod plugins;
mod server_bench;
mod shell;
mod stages;
mod toolchain;

use anyhow::{Result, bail};

const USAGE: &str = "\
cargo xtask plugins [NAME]...          build the named plugins, or all, if their source changed
cargo xtask plugins --force [NAME]...  build them anyway, as after a compiler or dependency update
cargo xtask plugins --check            fail if a committed component is older than its source
cargo xtask bench [SECTION]...         measure the limits, the peers and Backstitch, in one run
cargo xtask bench-server NAME BINARY   measure a build of the server: neighbour or waiting
cargo xtask fuzz SECONDS [TARGET]...   fuzz the parsers, for so long each
cargo xtask installs                   install and embed the last commit, as a user would
cargo xtask test [STAGE]...            install what is needed, then lint and test everything

BACKSTITCH_GUEST_TARGET_DIR moves the plugins' build folder from target/guests.";

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    let args: Vec<&str> = args.iter().map(String::as_str).collect();
    match args[..] {
        [] | [.., "--help" | "-h"] => {
            println!("{USAGE}\n\nstages: {}", stages::names());
            Ok(())
        }
        ["plugins", "--check"] => plugins::check(),
        ["plugins", "--force", ref names @ ..] => plugins::rebuild(names),
        ["plugins", ref names @ ..] => plugins::refresh(names),
        ["bench", ref sections @ ..] => bench::run_sections(sections),
        ["bench-server", name, binary] => server_bench::run(name, binary),
        ["fuzz", seconds, ref targets @ ..] => fuzz::run_targets(seconds, targets),
        ["installs"] => installs::check(),
        ["test", ref names @ ..] => stages::run(names),
        _ => bail!("usage:\n{USAGE}"),
    }
}
