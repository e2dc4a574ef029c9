//! Finding a pack's files in its unzipped folder, or in an archive that was made of that folder.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use tallylog_scrapi::text::quoted;

use super::format::{MANIFEST, MIB, limit_of};

/// What Finder and Explorer leave in a folder, and never show.
const LITTER: [&str; 3] = [".DS_Store", "Thumbs.db", "desktop.ini"];
/// Where Finder puts the attributes of each file NAME, as `._NAME`.
const FORKS: &str = "__MACOSX";

/// A file, with the size that its archive or folder gives.
pub struct Member {
    pub name: String,
    pub size: u64,
    /// Its place in the archive.
    pub index: usize,
}

/// The files without their top folder, and apart from them what zip, Finder and Explorer add.
pub fn without_top(all: Vec<Member>) -> Result<(Vec<Member>, Vec<Member>), String> {
    if all.iter().map(|file| &file.name).collect::<BTreeSet<_>>().len() != all.len() {
        return Err("a name occurs twice in the archive".into());
    }
    let mut tops = all.iter().filter_map(|file| file.name.split_once('/'));
    let top = tops.find(|(top, rest)| !top.is_empty() && *rest == MANIFEST);
    let top = top.map(|(top, _)| top.to_owned());
    let is_odd = |top: &String| {
        top.contains(|c: char| c == '\\' || c == ':' || c.is_control())
            || [".", "..", FORKS].contains(&top.as_str())
    };
    if top.as_ref().is_some_and(is_odd) {
        return Err("the archive's top folder has a name that is not allowed".into());
    }
    let prefix = top.as_ref().map(|top| format!("{top}/")).unwrap_or_default();
    let folders = ["".into(), prefix.clone(), format!("{FORKS}/"), format!("{FORKS}/{prefix}")];
    let is_added = |Member { name, size, .. }: &Member| {
        let (folder, own) = name.split_at(name.rfind('/').map_or(0, |at| at + 1));
        let is_of_top = top.is_some() && own.strip_prefix("._") == top.as_deref();
        match folders.iter().position(|known| known == folder) {
            None => false,
            Some(_) if own.is_empty() => !folder.is_empty() && *size == 0,
            Some(at) => {
                *size <= MIB && (is_of_top || is_fork(own) || at < 2 && LITTER.contains(&own))
            }
        }
    };
    let (added, mut files): (Vec<_>, Vec<_>) = all.into_iter().partition(is_added);
    for file in &mut files {
        let outside = || format!("{} is outside the archive's top folder", quoted(&file.name));
        file.name = file.name.strip_prefix(&prefix).ok_or_else(outside)?.to_owned();
    }
    Ok((files, added))
}

/// The folder that has the manifest, which is `folder` or the only thing in it, and its files.
pub fn list(folder: &Path) -> Result<(PathBuf, Vec<Member>), String> {
    let (mut folder, mut found) = (folder.to_owned(), contents(folder)?);
    if let [(name, only)] = &found[..]
        && only.is_dir()
    {
        folder.push(name);
        found = contents(&folder)?;
    }
    if !found.iter().any(|(name, _)| name == Path::new(MANIFEST)) {
        return Err(format!("it is a folder without a {MANIFEST}, so not an unzipped pack"));
    }
    let member = |(index, (name, about)): (usize, (PathBuf, fs::Metadata))| {
        let name = name.to_string_lossy().into_owned();
        if limit_of(&name).is_none() || !about.is_file() {
            return Err(format!(
                "{} is in the folder, and is no file of a pack. A verdict must cover all that a \
                 reader finds there, so move it out, or verify the ZIP file",
                quoted(&name)
            ));
        }
        Ok(Member { name, size: about.len(), index })
    };
    Ok((folder, found.into_iter().enumerate().map(member).collect::<Result<_, _>>()?))
}

/// Links are not followed.
fn contents(folder: &Path) -> Result<Vec<(PathBuf, fs::Metadata)>, String> {
    let listed = || {
        let mut found = Vec::new();
        for entry in fs::read_dir(folder)? {
            let (name, about) = entry.and_then(|one| Ok((one.file_name(), one.metadata()?)))?;
            let text = name.to_str().unwrap_or_default();
            let is_small = about.is_file() && about.len() <= MIB;
            let is_forks =
                text == FORKS && about.is_dir() && has_only_forks(&folder.join(FORKS), 1);
            if !(is_forks || is_small && (LITTER.contains(&text) || is_fork(text))) {
                found.push((PathBuf::from(name), about));
            }
        }
        found.sort_by(|one, other| one.0.cmp(&other.0));
        Ok(found)
    };
    listed().map_err(|cause: std::io::Error| format!("cannot read the folder: {cause}"))
}

fn has_only_forks(folder: &Path, depth: u8) -> bool {
    let is_plain = |entry: fs::DirEntry| match entry.file_type() {
        Ok(kind) if kind.is_dir() => depth > 0 && has_only_forks(&entry.path(), depth - 1),
        _ => entry.file_name().to_string_lossy().starts_with("._"),
    };
    fs::read_dir(folder).is_ok_and(|mut entries| entries.all(|entry| entry.is_ok_and(is_plain)))
}

fn is_fork(name: &str) -> bool {
    name.strip_prefix("._").is_some_and(|of| limit_of(of).is_some() || LITTER.contains(&of))
}
