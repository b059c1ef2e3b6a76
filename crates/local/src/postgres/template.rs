//! A new data folder, kept in memory. Writing it out again takes a fraction of what `initdb` does,
//! which each of hundreds of tests would run otherwise.

use std::{
    fs::{self, Metadata},
    io,
    os::unix::fs::{MetadataExt, lchown},
    path::{Path, PathBuf},
};

/// Each entry's path within the folder, and a file's content. A folder comes before what it holds.
pub(super) struct DataTemplate(Vec<(PathBuf, Metadata, Option<Vec<u8>>)>);

impl DataTemplate {
    pub fn read(data: &Path) -> io::Result<Self> {
        let (mut entries, mut unread): (Vec<_>, Vec<PathBuf>) = (Vec::new(), vec![PathBuf::new()]);
        while let Some(path) = unread.pop() {
            let whole: PathBuf = data.join(&path);
            let found: Metadata = fs::metadata(&whole)?;
            let content = found.is_file().then(|| fs::read(&whole)).transpose()?;
            if found.is_dir() {
                for entry in fs::read_dir(&whole)? {
                    unread.push(path.join(entry?.file_name()));
                }
            }
            entries.push((path, found, content));
        }
        Ok(Self(entries))
    }

    pub fn write(&self, data: &Path) -> io::Result<()> {
        for (path, original, content) in &self.0 {
            let whole: PathBuf = data.join(path);
            match content {
                Some(bytes) => fs::write(&whole, bytes)?,
                None => fs::create_dir(&whole)?,
            }
            fs::set_permissions(&whole, original.permissions())?;
            lchown(&whole, Some(original.uid()), Some(original.gid()))?;
        }
        Ok(())
    }
}
