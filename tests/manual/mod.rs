//! The manual says what is so: its commands run, its samples are what they print, and its links
//! lead somewhere. `docs/testing.md` lists the comments by which a page instructs these tests.

mod guest;
mod guides;
mod links;
mod readme;
mod sample;
mod steps;
mod walk;

use std::fs;
use std::path::{Path, PathBuf};

pub(crate) use readme::INSTALL;

use crate::harness::repository;

/// The Markdown files directly in a folder of the checkout.
fn pages_in(folder: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(repository().join(folder)).unwrap();
    let paths = entries.map(|entry| entry.unwrap().path());
    let mut pages: Vec<_> = paths.filter(|path| is_page(path)).collect();
    pages.sort();
    pages
}

fn is_page(path: &Path) -> bool {
    path.extension().is_some_and(|extension| extension == "md")
}

/// The pages all of whose commands are run.
fn walk_throughs() -> Vec<PathBuf> {
    [vec![repository().join("README.md")], pages_in("docs/guides")].concat()
}
