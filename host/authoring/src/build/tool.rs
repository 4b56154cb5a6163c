//! Finds and runs a language's own tool.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::{env, io};

use crate::Error;
use crate::error::cannot;

pub(super) struct Tool {
    /// The programs that will do, best first.
    pub programs: &'static [&'static str],
    pub install: &'static str,
}

/// Where a project keeps tools of its own, and what their names end in.
const LOCAL: [&str; 2] = if cfg!(windows) {
    [".venv/Scripts", "node_modules/.bin"]
} else {
    [".venv/bin", "node_modules/.bin"]
};
const SUFFIXES: &[&str] = if cfg!(windows) {
    &[".exe", ".cmd"]
} else {
    &[""]
};

impl Tool {
    pub fn name(&self) -> &'static str {
        self.programs[0]
    }

    /// A command that starts in `project`. `args` is split at spaces.
    pub fn command(&self, project: &Path, args: &str) -> Result<Command, Error> {
        let program = self.find(project).ok_or(Error::MissingTool {
            tool: self.name(),
            install: self.install,
        })?;
        let mut command = Command::new(program);
        command
            .args(args.split_whitespace())
            .current_dir(project)
            .stdin(Stdio::null())
            .stdout(io::stderr())
            .stderr(Stdio::inherit());
        Ok(command)
    }

    fn find(&self, project: &Path) -> Option<PathBuf> {
        let path = env::var_os("PATH").unwrap_or_default();
        let local = LOCAL.iter().map(|folder| project.join(folder));
        let program_in = |folder: PathBuf| {
            let names = self.programs.iter();
            let names =
                names.flat_map(|name| SUFFIXES.iter().map(move |end| format!("{name}{end}")));
            names.map(|name| folder.join(name)).find(|it| it.is_file())
        };
        let program = local.chain(env::split_paths(&path)).find_map(program_in)?;
        std::path::absolute(program).ok()
    }

    /// Runs the command to success, and gives its standard output if that was piped.
    pub fn run(&self, command: &mut Command) -> Result<Vec<u8>, Error> {
        let output = command.output();
        let output = output.map_err(cannot("start", Path::new(command.get_program())))?;
        if !output.status.success() {
            return Err(Error::ToolFailed {
                tool: self.name(),
                status: output.status,
            });
        }
        Ok(output.stdout)
    }

    pub fn not_a_plugin(&self, cause: impl Into<String>) -> Error {
        Error::NotAPlugin {
            tool: self.name(),
            cause: cause.into(),
        }
    }
}
