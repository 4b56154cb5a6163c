use std::path::{Path, PathBuf};

use crate::{Error, Language, embedded};

/// Writes a plugin, a workflow and their tests into `folder`, and gives their paths within it.
///
/// The folder may exist and hold other files. If any would be overwritten, nothing is written,
/// except that a `.gitignore` is left as it is.
pub fn create(folder: &Path, language: Language) -> Result<Vec<PathBuf>, Error> {
    let exists = |path: &str| folder.join(path).symlink_metadata().is_ok();
    let mut files = embedded::files(&format!("templates/{language}"));
    files.extend(embedded::files("templates/common"));
    files.retain(|(path, _)| *path != ".gitignore" || !exists(path));

    let other_plugin = match Language::detect(folder) {
        Ok((first, _)) | Err(Error::Ambiguous { first, .. }) => Some(first),
        Err(_) => None,
    };
    let taken = files
        .iter()
        .map(|(path, _)| *path)
        .find(|path| exists(path));
    if let Some(path) = other_plugin.or(taken) {
        return Err(Error::WouldOverwrite(folder.join(path)));
    }

    embedded::unpack(folder, language)?;
    for (path, text) in &files {
        embedded::write(&folder.join(path), text)?;
    }
    Ok(files.iter().map(|(path, _)| path.into()).collect())
}
