//! Completions and man pages, made from the command line's own description.

use std::{fs, path::PathBuf};

use clap::Args;
use clap_complete::Shell;

use crate::{
    failure::{Exit, Result},
    print,
};

#[derive(Args)]
pub struct Completions {
    /// The shell
    shell: Shell,
}

impl Completions {
    pub(crate) fn print(self, mut whole: clap::Command) -> Result {
        let mut script: Vec<u8> = Vec::new();
        clap_complete::generate(self.shell, &mut whole, "memdeck", &mut script);
        print::bytes(&script)
    }
}

#[derive(Args)]
pub struct Man {
    /// Such as /usr/local/share/man/man1
    folder: PathBuf,
}

impl Man {
    pub(crate) fn write(self, whole: clap::Command) -> Result {
        (fs::create_dir_all(&self.folder)
            .and_then(|()| clap_mangen::generate_to(whole, &self.folder)))
        .map_err(|error| Exit::Failed.because(error).about(self.folder.display()))
    }
}
