//! Exit codes, and the errors that lead to them.

use std::process::ExitCode;

use backstitch_runtime::{Error, Status};

use crate::output::{print_error, print_stderr};

pub const HELP: &str = "\
Exit codes:
  0    succeeded, or did what was asked
  1    the run failed and was rolled back, or was cancelled or undone from elsewhere
  2    refused; nothing ran
  3    halted
  4    stuck: an effect may be left behind
  5    the engine could not go on; the run can be resumed
  130  Ctrl-C";

#[derive(Clone, Copy, PartialEq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Refused = 2,
    Halted = 3,
    Stuck = 4,
    Unavailable = 5,
    Interrupted = 130,
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(exit as u8)
    }
}

impl From<Status> for Exit {
    fn from(status: Status) -> Self {
        match status {
            Status::Succeeded => Self::Done,
            Status::Stuck => Self::Stuck,
            status if status.is_finished() => Self::Failed,
            _ => Self::Halted,
        }
    }
}

/// Prints an error, and gives the code to exit with.
pub fn report(error: &anyhow::Error) -> Exit {
    match (
        error.downcast_ref::<Error>(),
        error.downcast_ref::<backstitch_core::Diagnostics>(),
    ) {
        (Some(Error::Workflow(diagnostics)), _) | (_, Some(diagnostics)) => {
            print_stderr(diagnostics.render(console::colors_enabled_stderr()))
        }
        (Some(Error::Inputs(problems)), _) => {
            problems.iter().for_each(print_error);
            print_stderr("help: give inputs with `-i NAME=VALUE` or `--inputs FILE`");
        }
        _ => print_error(format!("{error:#}")),
    }
    if matches!(
        error.downcast_ref(),
        Some(Error::Unavailable(_) | Error::Damaged(_))
    ) {
        Exit::Unavailable
    } else {
        Exit::Refused
    }
}
