//! `lab logs`: the daemons' logs, merged in the order of their timestamps.

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result};
use dpillar_lab::Lab;
use dpillar_topology::Server;

use super::selection::{Selection, label};
use crate::cli::output;

/// The most that is read of one log at once, since lines are sorted in memory. It is some ten
/// thousand lines, and limits the logs of the largest lab to 512 MiB.
const MAX_BYTES: u64 = 1 << 20;
/// How often `--follow` looks for new lines.
const FOLLOW_INTERVAL: Duration = Duration::from_millis(100);

/// Print the daemons' logs
///
/// The lines of several servers are merged by time, and each starts with its server's name.
#[derive(clap::Args)]
#[command(after_help = "\
Examples:
  dpillar lab logs 1:010
  dpillar lab logs --follow --lines 0")]
pub struct Args {
    #[command(flatten)]
    selection: Selection,
    /// Go on printing new lines, until the lab goes down
    #[arg(short, long)]
    follow: bool,
    /// Start with only the last so many lines of each log
    #[arg(short = 'n', long, visible_alias = "tail", value_name = "COUNT")]
    lines: Option<u32>,
}

/// How far one server's log has been read.
#[derive(Default)]
struct LogCursor {
    offset: u64,
    /// The latest timestamp, which also serves for a following line that has none.
    time: Option<SystemTime>,
}

pub fn run(mut lab: Lab, args: Args) -> Result<()> {
    let mut servers = args.selection.servers(&lab)?;
    let is_labelled = servers.len() > 1;
    let mut cursors = BTreeMap::<Server, LogCursor>::new();
    // `--lines` applies only to the first pass.
    let mut max_lines = args.lines.map_or(usize::MAX, |count| count as usize);
    loop {
        let mut merged = Vec::new();
        for &server in &servers {
            let path = lab.file(server, "log");
            let cursor = cursors.entry(server).or_default();
            let text = match cursor.read(&path) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                text => text.with_context(|| format!("cannot read {}", path.display()))?,
            };
            let label = if is_labelled {
                label(&lab, server)
            } else {
                String::new()
            };
            let stamp = |line: &str| {
                cursor.time = timestamp(line).or(cursor.time);
                (cursor.time, format!("{label}{line}"))
            };
            let unwanted = text.lines().count().saturating_sub(max_lines);
            merged.extend(text.lines().map(stamp).skip(unwanted));
        }
        merged.sort_by_key(|&(time, _)| time);
        for (_, line) in merged {
            output::line(line)?;
        }
        if !args.follow {
            return Ok(());
        }
        std::thread::sleep(FOLLOW_INTERVAL);
        if lab.refresh().is_err() {
            output::remark(format!(
                "The lab {:?} has gone down.",
                lab.lab_directory.name
            ));
            return Ok(());
        }
        // A resize may have added servers.
        if args.selection.is_all() {
            servers = lab.members.servers().collect();
        }
        max_lines = usize::MAX;
    }
}

impl LogCursor {
    /// The whole lines that have been added since the last call.
    fn read(&mut self, path: &Path) -> io::Result<String> {
        dpillar_config::file::check_ordinary(path)?;
        let mut file = File::open(path)?;
        let length = file.metadata()?.len();
        // If the file has been truncated, it is read from its start again.
        if length < self.offset {
            self.offset = 0;
        }
        let start = self.offset.max(length.saturating_sub(MAX_BYTES));
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(start))?;
        file.take(MAX_BYTES).read_to_end(&mut bytes)?;
        let is_newline = |&byte: &u8| byte == b'\n';
        let end = bytes.iter().rposition(is_newline).map_or(0, |at| at + 1);
        // If part of the file was skipped, the first line is probably incomplete, and is dropped.
        let mut first = 0;
        if start > self.offset {
            output::warning(format!("only the last MiB of {} is read", path.display()));
            first = bytes.iter().position(is_newline).map_or(0, |at| at + 1);
        }
        self.offset = start + end as u64;
        Ok(String::from_utf8_lossy(&bytes[first..end]).into())
    }
}

/// The timestamp at the start of a line, in either the text or the JSON format of the log.
fn timestamp(line: &str) -> Option<SystemTime> {
    let line = line.strip_prefix(r#"{"timestamp":""#).unwrap_or(line);
    humantime::parse_rfc3339(line.split([' ', '"']).next()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cursor_gives_each_whole_line_once_and_bounds_what_it_reads() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let mut cursor = LogCursor::default();
        let long = "x".repeat(MAX_BYTES as usize) + "\nlast\n";
        for (contents, new) in [
            ("one\ntw", "one\n"),
            ("one\ntwo\n", "two\n"),
            ("one\ntwo\n", ""),
            ("new\n", "new\n"),
            (&format!("new\n{long}"), "last\n"),
        ] {
            std::fs::write(&file, contents).unwrap();
            assert_eq!(cursor.read(file.path()).unwrap(), new);
        }
    }

    #[test]
    fn both_formats_of_log_have_a_time() {
        let time = Some(SystemTime::UNIX_EPOCH + Duration::from_millis(1500));
        assert_eq!(timestamp("1970-01-01T00:00:01.500000Z  INFO up"), time);
        let json = r#"{"timestamp":"1970-01-01T00:00:01.500000Z","level":"INFO"}"#;
        assert_eq!(timestamp(json), time);
        assert_eq!(timestamp("error: no such file"), None);
    }
}
