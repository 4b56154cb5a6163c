use std::path::Path;
use std::str::FromStr;
use std::{fmt, fs};

use crate::Error;
use crate::error::cannot;

/// A language that has an SDK.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Language {
    /// Built with cargo.
    Rust,
    /// Built with componentize-py.
    Python,
    /// JavaScript or TypeScript, built with jco.
    Js,
    /// Built with `zig cc`.
    C,
    /// Built with go.
    Go,
}

/// The files by which a folder shows what it is written in.
const MARKERS: &[(&str, Language)] = &[
    ("Cargo.toml", Language::Rust),
    ("plugin.py", Language::Python),
    ("plugin/__init__.py", Language::Python),
    ("plugin.js", Language::Js),
    ("plugin.ts", Language::Js),
    ("plugin.c", Language::C),
    ("go.mod", Language::Go),
];

impl Language {
    /// Every language.
    pub const ALL: &[Self] = &[Self::Rust, Self::Python, Self::Js, Self::C, Self::Go];

    /// What `--lang` calls it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Rust => "rust",
            Self::Python => "python",
            Self::Js => "js",
            Self::C => "c",
            Self::Go => "go",
        }
    }

    /// The shell command that runs a new project's unit tests, without WebAssembly.
    pub fn unit_test_command(self) -> &'static str {
        match self {
            Self::Rust => "cargo test",
            Self::Python => "pytest",
            Self::Js => "npm install && npm test",
            Self::C => {
                "cc -I.backstitch/sdk/include *.c .backstitch/sdk/src/*.c -o plugin_test && ./plugin_test"
            }
            Self::Go => "go test",
        }
    }

    /// The language of the project in `folder`.
    pub fn of(folder: &Path) -> Result<Self, Error> {
        Ok(Self::detect(folder)?.1)
    }

    /// Gives the file that shows the language too.
    pub(crate) fn detect(folder: &Path) -> Result<(&'static str, Self), Error> {
        fs::read_dir(folder).map_err(cannot("open the folder", folder))?;
        let mut found = MARKERS.iter().filter(|it| folder.join(it.0).is_file());
        match (found.next(), found.next()) {
            (None, _) => Err(Error::NoProject(folder.into())),
            (Some(only), None) => Ok(*only),
            (Some((first, _)), Some((second, _))) => Err(Error::Ambiguous {
                folder: folder.into(),
                first,
                second,
            }),
        }
    }
}

impl FromStr for Language {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        Ok(match &*name.to_ascii_lowercase() {
            "rust" | "rs" => Self::Rust,
            "python" | "py" => Self::Python,
            "js" | "javascript" => Self::Js,
            "c" => Self::C,
            "go" | "golang" => Self::Go,
            _ => return Err(Error::UnknownLanguage(name.into())),
        })
    }
}

impl fmt::Display for Language {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}
