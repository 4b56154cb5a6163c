//! Lints, type-checks, tests and packages the SDKs, all without WebAssembly. The scripts of the
//! benchmark are checked with them.

use std::collections::HashMap;
use std::fs;

use anyhow::Result;

use super::tools::Tools;
use super::two_at_a_time;
use crate::shell::root;

const TEMPLATES: &str = "host/authoring/embedded/templates";

pub fn sdks() -> Result<()> {
    let tools = Tools::install()?;
    let scratch = tools.folder.join("scratch");
    if scratch.exists() {
        fs::remove_dir_all(&scratch)?;
    }
    fs::create_dir_all(scratch)?;
    fs::create_dir_all(root().join("target/dist"))?;
    let scripts = HashMap::from([("go", GO), ("python", PYTHON), ("js", JS), ("c", C)]);
    let names = format!("templates={TEMPLATES}; scratch=$PWD/target/tools/scratch");
    two_at_a_time(["go", "python", "js", "c"], |language| {
        tools.shell(".", &format!("{names}\n{}", scripts[language]))
    })
}

/// The tests run against the installed wheel, and so show that it is whole.
const PYTHON: &str = r#"
ruff check
ruff format --check
componentize-py --quiet -d host/authoring/embedded/wit -w guest bindings "$scratch/bindings"
MYPYPATH="$scratch/bindings" mypy --strict --follow-imports silent sdk/python/src
mypy --strict --ignore-missing-imports --allow-untyped-decorators tests/bench/peers/*.py
python -m build --quiet --wheel --outdir target/dist sdk/python
pip install --quiet --no-index --target "$scratch/site" --find-links target/dist backstitch-sdk
export PYTHONPATH="$scratch/site"
mypy --strict tests/conformance/python/plugin.py
mypy --strict $templates/python/plugin.py
pytest --quiet -p no:cacheprovider -o pythonpath= sdk/python/tests
"#;

/// The TypeScript plugin is checked against the installed tarball, and so shows that it is typed.
const JS: &str = r#"
biome ci --error-on-warnings sdk/js tests/conformance/js tests/bench/peers $templates/js
(cd sdk/js && node --test && npm pack --silent --pack-destination "$scratch")
cp tests/conformance/js/plugin.ts "$scratch"
cd "$scratch"
echo '{"type": "module"}' > package.json
npm install --silent --no-audit --no-fund ./backstitch-sdk-*.tgz
tsc --strict --noEmit --target es2024 --module nodenext plugin.ts
mv backstitch-sdk-*.tgz ../../dist
"#;

const GO: &str = r#"
unformatted=$("$(go env GOROOT)/bin/gofmt" -l sdk/go tests/conformance/go $templates/go)
[ -z "$unformatted" ] || { echo "run gofmt -w on $unformatted"; exit 1; }
GOOS=wasip1 GOARCH=wasm go -C tests/conformance/go vet -trimpath . backstitch
go -C sdk/go vet ./...
go -C sdk/go test ./...
"#;

const C: &str = r#"
clang-format --dry-run --Werror sdk/c/*/*.[ch] tests/conformance/c/*.c $templates/c/*.c
flags="-std=c11 -Wall -Wextra -Wpedantic -Wshadow -Wconversion -Werror -Isdk/c/include"
cc $flags -fsyntax-only tests/conformance/c/*.c $templates/c/*.c
python-zig cc $flags -D_DEFAULT_SOURCE -target wasm32-wasi -c sdk/c/src/component.c -o "$scratch/c.o"
cc $flags -g -fsanitize=address,undefined -fno-sanitize-recover=all \
    sdk/c/src/*.c sdk/c/tests/*.c -o "$scratch/sdk_test"
"$scratch/sdk_test"
"#;
