//! The file `hold`. While it is there the store does not grow, and its text says why.

use std::fs;
use std::path::Path;
use std::sync::Arc;

use super::disk::{Disk, File, exists, replace, sync_folder};
use crate::Error;

const HOLD: &str = "hold";
const LONGEST: usize = 4096;

pub(crate) fn read(dir: &Path) -> Result<Option<String>, Error> {
    let path = dir.join(HOLD);
    if !exists(&path)? {
        return Ok(None);
    }
    Ok(Some(String::from_utf8_lossy(&File::read_only(path)?.read(0, LONGEST)?).trim().to_owned()))
}

pub(crate) fn write(disk: &Arc<dyn Disk>, dir: &Path, reason: Option<&str>) -> Result<(), Error> {
    let path = dir.join(HOLD);
    if let Some(reason) = reason {
        return replace(disk, &path, format!("{reason}\n").as_bytes());
    }
    fs::remove_file(&path).map_err(Error::io("remove", &path))?;
    sync_folder(&**disk, dir)
}
