//! Collects what a call logs and prints: masked, then capped.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};

use bytes::Bytes;
use tokio::io::AsyncWrite;
use wasmtime_wasi::cli::{IsTerminal, StdoutStream};
use wasmtime_wasi::p2::{OutputStream, Pollable, StreamResult};

use crate::limits::{ByteSize, MAX_LOGS, saturate};
use crate::{CallLog, Host, Level, LogSource, Masker, lock};

/// Charged for each line on top of its text, so that empty lines are not free.
const LINE_COST: usize = 16;
/// Output with no newline is logged in pieces of about this size.
const MAX_LINE: usize = 64 << 10;
/// How much of the end of stderr a trap quotes: enough for a traceback.
const STDERR_TAIL: usize = 8 << 10;

/// One instance's logs. It outlives a call, since a guest keeps its stdout and stderr handles.
#[derive(Clone, Default)]
pub(crate) struct Recorder(Arc<Mutex<RecorderState>>);

#[derive(Default)]
struct RecorderState {
    host: Option<Arc<dyn Host>>,
    masker: Masker,
    logs: Vec<CallLog>,
    bytes_used: usize,
    cut: bool,
    unfinished_stdout: Vec<u8>,
    unfinished_stderr: Vec<u8>,
    /// Kept even after the log limit is reached, because a panic's message comes last.
    stderr_tail: String,
}

impl Recorder {
    pub fn begin(&self, host: Option<Arc<dyn Host>>, masker: Masker) {
        *lock(&self.0) = RecorderState {
            host,
            masker,
            ..RecorderState::default()
        };
    }

    pub fn stream(&self, source: LogSource) -> LogStream {
        LogStream {
            recorder: self.clone(),
            source,
        }
    }

    pub fn log(&self, level: Level, message: &str) {
        let mut record = lock(&self.0);
        if !record.cut {
            let message = record.masker.mask(message);
            record.push(level, LogSource::Log, &message);
        }
    }

    /// Ends the call, and gives its logs and the end of its stderr.
    pub fn finish(&self) -> (Vec<CallLog>, String) {
        let mut record = std::mem::take(&mut *lock(&self.0));
        for source in [LogSource::Stdout, LogSource::Stderr] {
            let rest = record.unfinished(source).len();
            record.flush(source, rest);
        }
        keep_tail(&mut record.stderr_tail);
        (record.logs, record.stderr_tail)
    }
}

impl RecorderState {
    fn unfinished(&mut self, source: LogSource) -> &mut Vec<u8> {
        if source == LogSource::Stderr {
            &mut self.unfinished_stderr
        } else {
            &mut self.unfinished_stdout
        }
    }

    fn write(&mut self, source: LogSource, bytes: &[u8]) {
        if self.cut && source == LogSource::Stdout {
            return;
        }
        let masker = self.masker.clone();
        let pending = self.unfinished(source);
        pending.extend_from_slice(bytes);
        let wanted = match bytes.iter().rposition(|&byte| byte == b'\n') {
            Some(newline) => pending.len() - bytes.len() + newline + 1,
            None if pending.len() > MAX_LINE => last_character(pending),
            None => return,
        };
        let split = masker.safe_split(pending, wanted);
        if pending.len() - split > 2 * MAX_LINE + masker.longest() {
            // Only an endless run of overlapping secrets leaves no safe place to split for this
            // long.
            pending.clear();
            self.mark_cut();
        } else if split == wanted || pending.len() > MAX_LINE {
            self.flush(source, split);
        }
    }

    /// Logs the first `length` unfinished bytes. They are masked first: a secret can span lines.
    fn flush(&mut self, source: LogSource, length: usize) {
        if length == 0 {
            return;
        }
        let bytes: Vec<u8> = self.unfinished(source).drain(..length).collect();
        let text = String::from_utf8_lossy(&bytes);
        let text = self.masker.mask(&text);
        let level = if source == LogSource::Stderr {
            Level::Warn
        } else {
            Level::Info
        };
        for line in text.lines() {
            self.push(level, source, line);
        }
        if source == LogSource::Stderr {
            self.stderr_tail.push_str(&text);
            if self.stderr_tail.len() > 2 * STDERR_TAIL {
                keep_tail(&mut self.stderr_tail);
            }
        }
    }

    fn push(&mut self, level: Level, source: LogSource, message: &str) {
        if self.cut {
            return;
        }
        let room = saturate(MAX_LOGS).checked_sub(self.bytes_used + LINE_COST);
        let kept = &message[..message.floor_char_boundary(room.unwrap_or(0))];
        if room.is_some() {
            self.bytes_used += kept.len() + LINE_COST;
            self.emit(CallLog {
                level,
                source,
                message: kept.to_owned(),
            });
        }
        if room.is_none() || kept.len() < message.len() {
            self.mark_cut();
        }
    }

    fn mark_cut(&mut self) {
        if !std::mem::replace(&mut self.cut, true) {
            let message = format!("logs cut: one call may log {}", ByteSize(MAX_LOGS));
            self.emit(CallLog {
                level: Level::Warn,
                source: LogSource::Cut,
                message,
            });
        }
    }

    fn emit(&mut self, log: CallLog) {
        if let Some(host) = &self.host {
            host.log(&log);
        }
        self.logs.push(log);
    }
}

/// Where the last character starts, which may not be complete yet.
fn last_character(bytes: &[u8]) -> usize {
    let continuation = bytes
        .iter()
        .rev()
        .take(3)
        .take_while(|&&byte| byte & 0xc0 == 0x80)
        .count();
    bytes.len() - continuation - 1
}

fn keep_tail(text: &mut String) {
    text.drain(..text.ceil_char_boundary(text.len().saturating_sub(STDERR_TAIL)));
}

/// A guest's stdout or stderr. It is always ready, so printing never blocks or fails.
#[derive(Clone)]
pub(crate) struct LogStream {
    recorder: Recorder,
    source: LogSource,
}

impl LogStream {
    fn record(&self, bytes: &[u8]) {
        let mut record = lock(&self.recorder.0);
        for chunk in bytes.chunks(MAX_LINE) {
            record.write(self.source, chunk);
        }
    }
}

impl IsTerminal for LogStream {
    fn is_terminal(&self) -> bool {
        false
    }
}

impl StdoutStream for LogStream {
    fn p2_stream(&self) -> Box<dyn OutputStream> {
        Box::new(self.clone())
    }

    fn async_stream(&self) -> Box<dyn AsyncWrite + Send + Sync> {
        Box::new(self.clone())
    }
}

#[async_trait::async_trait]
impl Pollable for LogStream {
    async fn ready(&mut self) {}
}

impl OutputStream for LogStream {
    fn write(&mut self, bytes: Bytes) -> StreamResult<()> {
        self.record(&bytes);
        Ok(())
    }

    fn flush(&mut self) -> StreamResult<()> {
        Ok(())
    }

    fn check_write(&mut self) -> StreamResult<usize> {
        Ok(MAX_LINE)
    }
}

impl AsyncWrite for LogStream {
    fn poll_write(
        self: Pin<&mut Self>,
        _: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.record(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn printed<'a>(secret: &str, writes: impl IntoIterator<Item = &'a [u8]>) -> Vec<String> {
        let recorder = Recorder::default();
        recorder.begin(
            None,
            Masker::new([secret]).with_all_given(crate::Reach::Anywhere),
        );
        let stream = recorder.stream(LogSource::Stdout);
        writes.into_iter().for_each(|bytes| stream.record(bytes));
        recorder
            .finish()
            .0
            .into_iter()
            .map(|log| log.message)
            .collect()
    }

    #[test]
    fn a_secret_of_several_lines_is_masked_however_it_is_split() {
        let text = "one\nkey: BEGIN\nsécret\nEND!\nBEGIN\ntwo";
        for size in 1..=text.len() {
            let lines = printed("BEGIN\nsécret\nEND", text.as_bytes().chunks(size));
            assert_eq!(
                lines,
                ["one", "key: ***!", "BEGIN", "two"],
                "writes of {size}"
            );
        }
    }

    #[test]
    fn a_long_line_is_split_between_characters_and_secrets() {
        for padding in MAX_LINE - 12..MAX_LINE + 2 {
            let text = format!("{}é€hunter2€é", "x".repeat(padding));
            let (start, end) = text.as_bytes().split_at(MAX_LINE - 16);
            let pieces = printed("hunter2", [start].into_iter().chain(end.chunks(1)));
            assert!(
                pieces.concat() == text.replace("hunter2", "***"),
                "padding {padding}"
            );
        }
    }

    #[test]
    fn the_cap_shows_no_part_of_a_secret() {
        for short_by in 0..8 {
            let recorder = Recorder::default();
            recorder.begin(
                None,
                Masker::new(["hunter2"]).with_all_given(crate::Reach::Anywhere),
            );
            let padding = "x".repeat(saturate(MAX_LOGS) - LINE_COST - short_by);
            recorder.log(Level::Info, &format!("{padding}hunter2 and more"));
            let logs = recorder.finish().0;
            assert_eq!(logs[0].message[padding.len()..], "*** and "[..short_by]);
            assert_eq!(logs[1].source, LogSource::Cut);
        }
    }

    #[test]
    fn empty_lines_count_towards_the_cap() {
        let lines = printed("", [vec![b'\n'; 200_000].as_slice()]);
        assert_eq!(lines.len(), saturate(MAX_LOGS) / LINE_COST + 1);
    }
}
