//! The tar around an image layout.

use std::collections::BTreeMap;
use std::io::Cursor;

use bytes::Bytes;
use tar::{Archive, Builder, EntryType, Header};

use crate::{Error, MAX_SIZE, Result, quoted};

const BLOCK: usize = 512;

/// By path.
pub type Entries = BTreeMap<String, Bytes>;

/// The same entries always give the same bytes. A signature covers those, and a bundle that is
/// pulled is put together anew, so what this writes is part of the format.
pub fn write(entries: &Entries) -> Bytes {
    let size: usize = entries.values().map(|data| data.len() + 2 * BLOCK).sum();
    let mut tar = Builder::new(Vec::with_capacity(size + 2 * BLOCK));
    for (path, data) in entries {
        let mut header = Header::new_ustar();
        header.set_entry_type(EntryType::Regular);
        header.set_size(data.len() as u64);
        header.set_mode(0o644);
        header.set_uid(0);
        header.set_gid(0);
        header.set_mtime(0);
        tar.append_data(&mut header, path, &data[..])
            .expect("the paths are short and relative");
    }
    tar.into_inner().expect("it is written to memory").into()
}

/// The files in a tar, as slices of it.
pub fn read(tar: &Bytes) -> Result<Entries> {
    if tar.len() as u64 > MAX_SIZE {
        return Err(Error::too_large());
    }
    if !tar
        .get(257..)
        .is_some_and(|rest| rest.starts_with(b"ustar"))
    {
        return Err(Error(
            "this is not a bundle, which is an uncompressed tar; make one with `backstitch pack`"
                .into(),
        ));
    }
    let unreadable = |error: std::io::Error| {
        Error::damaged(format!(
            "its tar cannot be read ({})",
            quoted(&error.to_string())
        ))
    };
    let (mut entries, mut end) = (Entries::new(), 0);
    let mut archive = Archive::new(Cursor::new(&tar[..]));
    for entry in archive.entries_with_seek().map_err(unreadable)? {
        let entry = entry.map_err(unreadable)?;
        let written = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        let path = written.strip_prefix("./").unwrap_or(&written);
        let is_file = is_file(path, entry.header().entry_type())?;
        if entry.size() > MAX_SIZE {
            return Err(Error::too_large());
        }
        let start = entry.raw_file_position() as usize;
        let stop = start + entry.size() as usize;
        end = stop.next_multiple_of(BLOCK);
        if !tar.get(stop..end).is_some_and(is_blank) {
            return Err(Error::damaged(format!(
                "{} is cut short or overruns",
                quoted(path)
            )));
        }
        if is_file
            && entries
                .insert(path.into(), tar.slice(start..stop))
                .is_some()
        {
            return Err(Error::damaged(format!("it holds {} twice", quoted(path))));
        }
    }
    if tar.len() < end + 2 * BLOCK || !is_blank(&tar[end..]) {
        return Err(Error::damaged("it does not end as a tar does"));
    }
    Ok(entries)
}

/// `false` for a folder. Anything else is refused.
fn is_file(path: &str, kind: EntryType) -> Result<bool> {
    let what = match kind {
        EntryType::Regular => return check_path(path).map(|()| true),
        EntryType::Directory if matches!(path, "" | ".") => return Ok(false),
        EntryType::Directory => {
            return check_path(path.strip_suffix('/').unwrap_or(path)).map(|()| false);
        }
        EntryType::Link | EntryType::Symlink => "a link",
        _ => "a special file",
    };
    Err(Error(format!(
        "{} is {what}, and a bundle holds only plain files; pack it again",
        quoted(path)
    )))
}

fn is_blank(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
}

/// Refuses a path that could lead out of the folder that another tool unpacks the bundle in.
pub(crate) fn check_path(path: &str) -> Result<()> {
    let has_drive = path.as_bytes().get(1) == Some(&b':');
    let is_odd = |part: &str| matches!(part, "" | "." | "..") || part.contains(['\\', '\0']);
    if has_drive || path.split('/').any(is_odd) {
        return Err(Error(format!(
            "the path {} leads out of the bundle; a bundle's paths are relative and stay inside it",
            quoted(path)
        )));
    }
    Ok(())
}
