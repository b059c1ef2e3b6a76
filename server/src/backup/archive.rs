//! A backup's file: a gzipped tar of the contents, the key, and then each table's rows in pieces.

use std::{
    fs::File,
    io::{self, ErrorKind, Read},
};

use flate2::{Compression, read::GzDecoder, write::GzEncoder};
use memdeck_control::backup::{BackupContents, BackupPiece, TableRows};
use tar::{Archive, Builder, Entries, Header};

use crate::folder::KEY_FILE;

const CONTENTS: &str = "memdeck-backup.json";
const TABLES: &str = "tables/";
/// Far above a piece, whose last row may be the slot map of a thousand nodes.
const MAX_ENTRY_BYTES: u64 = 256 << 20;

pub struct BackupWriter {
    tar: Builder<GzEncoder<File>>,
    key: Vec<u8>,
    pieces: u64,
}

impl BackupWriter {
    pub fn new(file: File, key: Vec<u8>) -> Self {
        Self { tar: Builder::new(GzEncoder::new(file, Compression::fast())), key, pieces: 0 }
    }

    pub fn add(&mut self, piece: BackupPiece) -> io::Result<()> {
        let mut append = |name: &str, bytes: &[u8]| {
            let mut header = Header::new_gnu();
            header.set_size(bytes.len() as u64);
            header.set_mode(0o600);
            header.set_mtime(chrono::Utc::now().timestamp().unsigned_abs());
            self.tar.append_data(&mut header, name, bytes)
        };
        match piece {
            BackupPiece::Contents(contents) => {
                append(CONTENTS, &serde_json::to_vec_pretty(contents)?)?;
                append(KEY_FILE, &self.key)
            }
            BackupPiece::Rows(TableRows { table, text }) => {
                self.pieces += 1;
                append(&format!("{TABLES}{table}/{}", self.pieces), &text)
            }
        }
    }

    /// Returns once it is all on disk.
    pub fn finish(self) -> io::Result<()> {
        self.tar.into_inner()?.finish()?.sync_all()
    }
}

/// Reads `file` to its end, where the checksum is.
pub fn verify(file: &File) -> io::Result<()> {
    io::copy(&mut GzDecoder::new(file), &mut io::sink()).map(drop)
}

/// A backup that is being read.
pub struct OpenedBackup<'a> {
    pub contents: BackupContents,
    pub key: Vec<u8>,
    pub rows: Pieces<'a>,
}

pub struct Pieces<'a>(Entries<'a, GzDecoder<File>>);

pub fn reader(file: File) -> Archive<GzDecoder<File>> {
    Archive::new(GzDecoder::new(file))
}

pub fn open(archive: &mut Archive<GzDecoder<File>>) -> io::Result<OpenedBackup<'_>> {
    let mut rows = Pieces(archive.entries()?);
    let mut expect = |wanted: &str| match rows.entry()? {
        Some((name, bytes)) if name == wanted => Ok(bytes),
        _ => Err(invalid(format!("it lacks {wanted}"))),
    };
    let (contents, key) = (serde_json::from_slice(&expect(CONTENTS)?)?, expect(KEY_FILE)?);
    Ok(OpenedBackup { contents, key, rows })
}

impl Pieces<'_> {
    fn entry(&mut self) -> io::Result<Option<(String, Vec<u8>)>> {
        let Some(mut entry) = self.0.next().transpose()? else { return Ok(None) };
        let name = String::from_utf8_lossy(&entry.path_bytes()).into_owned();
        if entry.size() > MAX_ENTRY_BYTES {
            return Err(invalid(format!("{name:?} is too large")));
        }
        let mut bytes: Vec<u8> = Vec::new();
        entry.read_to_end(&mut bytes)?;
        Ok(Some((name, bytes)))
    }
}

impl Iterator for Pieces<'_> {
    type Item = io::Result<TableRows>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.entry().transpose()?.and_then(|(name, text)| {
            let table = name.strip_prefix(TABLES).and_then(|rest| rest.split_once('/'));
            let (table, _) = table.ok_or_else(|| invalid(format!("{name:?} is no table")))?;
            Ok(TableRows { table: table.to_owned(), text })
        }))
    }
}

fn invalid(cause: String) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause)
}
