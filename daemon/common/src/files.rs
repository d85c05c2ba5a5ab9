//! Making files and folders in a node's data directory.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{DirBuilderExt, MetadataExt},
    path::Path,
};

/// The store's name in the data directory.
pub const STORE_FILE: &str = "store.redb";

/// Makes a private directory, and its parents, so that they survive a power cut.
pub fn make_private_folder(path: &Path) -> io::Result<()> {
    let path = std::path::absolute(path)?;
    let new: Vec<_> = path.ancestors().take_while(|folder| !folder.exists()).collect();
    fs::DirBuilder::new().recursive(true).mode(0o700).create(&path)?;
    new.iter().filter_map(|folder| folder.parent()).try_for_each(|parent| File::open(parent)?.sync_all())
}

/// For a file that has just been made. Root may be looking after a service that has a user of its own;
/// for anyone else this changes nothing.
pub fn hand_over(file: &File, folder: &Path) {
    if let Ok(owner) = fs::metadata(folder.join(STORE_FILE)).or_else(|_| fs::metadata(folder)) {
        drop(std::os::unix::fs::fchown(file, Some(owner.uid()), Some(owner.gid())));
    }
}
