//! The files of an AOF, and the order in which they may change.

use std::io::{self, Read, Write};
use std::path::PathBuf;
use std::sync::Arc;

use super::error::{Cause, LoadError, about};
use super::manifest::{Manifest, Part};
use super::{BaseFormat, Increment};
use crate::disk::Disk;
use crate::replacement::{Replacement, replace, target_of};

const MAX_MANIFEST: u64 = 16 << 20;

/// The settings `dir`, `appenddirname` and `appendfilename`.
#[derive(Clone, Debug)]
pub struct Layout {
    pub dir: PathBuf,
    pub folder: String,
    pub name: String,
}

#[derive(Debug)]
pub struct Folder {
    pub(super) disk: Arc<dyn Disk>,
    layout: Layout,
    /// After a failed change the disk may hold the newer manifest instead, so nothing is removed until one succeeds.
    manifest: Manifest,
    /// The increment that the next base goes with.
    newest: Option<Part>,
}

impl Folder {
    /// For an AOF that is to replace whatever is there. The first step is `restart`.
    pub fn new(disk: Arc<dyn Disk>, layout: Layout) -> Self {
        Self { disk, layout, manifest: Manifest::default(), newest: None }
    }

    /// The AOF on disk, if there is one. A single file of Redis 6 or older becomes the base of a folder.
    pub fn open(disk: Arc<dyn Disk>, layout: Layout) -> Result<Option<Self>, LoadError> {
        let mut folder = Self::new(disk, layout);
        let (path, single_file) = (folder.manifest_path(), folder.layout.dir.join(&folder.layout.name));
        folder.read_manifest().map_err(about(&path))?;
        folder.adopt_single_file().map_err(about(&single_file))?;
        let is_discarded = folder.disk.length(&folder.discarded_path()).map_err(about(&path))?.is_some();
        if !folder.manifest.is_empty() || is_discarded {
            return Ok(Some(folder));
        }
        folder.check_unused().map_err(about(&path))?;
        Ok(None)
    }

    /// The paths and lengths of the parts, the base first.
    pub fn lengths(&self) -> Result<Vec<(PathBuf, u64)>, LoadError> {
        let measure = |part: &Part| {
            let path = self.path(&part.name);
            let length = self.disk.length(&path).map_err(about(&path))?;
            Ok((path.clone(), length.ok_or(Cause::Missing).map_err(about(&path))?))
        };
        self.manifest.parts().map(measure).collect()
    }

    /// After loading: makes what was loaded durable, and opens the last increment to go on with it. If that fails, the
    /// way on is `restart`.
    pub fn resume(&mut self) -> io::Result<Increment> {
        // A process that saw a sync fail may have died before it had replaced the AOF. Our own sync would succeed, and
        // still not bring the dropped pages to the disk.
        if self.disk.length(&self.unfinished_path())?.is_some() {
            return Err(io::Error::other("it was about to be replaced when the node stopped"));
        }
        self.disk.append(&self.unfinished_path())?;
        for part in &self.manifest.increments {
            self.disk.append(&self.path(&part.name))?.sync()?;
        }
        self.disk.remove(&self.unfinished_path())?;
        self.disk.sync_directory(&self.directory())?;
        self.remove_unlisted();
        let Some(last) = self.manifest.increments.last() else { return self.extend() };
        let path = self.path(&last.name);
        Ok(Increment::new(self.disk.append(&path)?, self.disk.length(&path)?.unwrap_or(0)))
    }

    /// Adds an empty increment to the AOF.
    pub fn extend(&mut self) -> io::Result<Increment> {
        let (part, increment) = self.create_increment()?;
        let mut manifest = self.manifest.clone();
        manifest.increments.push(part);
        self.publish(manifest)?;
        self.remove_unlisted();
        Ok(increment)
    }

    /// Makes an empty increment that belongs to the AOF only from the next `rebase` on.
    pub fn restart(&mut self) -> io::Result<Increment> {
        self.create_directory()?;
        self.disk.append(&self.unfinished_path())?;
        self.disk.sync_directory(&self.directory())?;
        // Earlier attempts would pile up, perhaps on a disk that is full. What a manifest may list must stay.
        match self.read_manifest() {
            Ok(()) => self.remove_unlisted(),
            Err(Cause::Io(error)) => return Err(error),
            Err(_) => {}
        }
        Ok(self.create_increment()?.1)
    }

    /// Makes the AOF that of an empty node, and removes its parts. It needs no room on the disk, and takes effect at
    /// one instant: when the manifest goes. The next step is `restart`.
    pub fn discard(mut self) -> io::Result<()> {
        self.create_directory()?;
        self.disk.append(&self.unfinished_path())?;
        self.disk.sync_directory(&self.directory())?;
        self.disk.append(&self.discarded_path())?;
        self.disk.sync_directory(&self.directory())?;
        // A manifest that cannot be read only leaves parts with unusual names behind.
        let _ = self.read_manifest();
        self.disk.remove(&self.manifest_path())?;
        self.disk.sync_directory(&self.directory())?;
        for part in std::mem::take(&mut self.manifest).parts() {
            let _ = self.disk.remove(&self.path(&part.name));
        }
        self.remove_unlisted();
        self.disk.sync_directory(&self.directory())
    }

    /// Makes the AOF a new base and the newest increment, which must start where the base ends. Returns the base's
    /// length.
    pub fn rebase(
        &mut self,
        format: BaseFormat,
        write: impl FnOnce(&mut dyn Write) -> io::Result<()>,
    ) -> io::Result<u64> {
        let increment = self.newest.clone().ok_or_else(|| io::Error::other("a base needs a new increment"))?;
        let base = self.next_part(self.manifest.base.as_ref(), &format!("base.{}", format.extension()))?;
        let mut file = Replacement::begin(&*self.disk, &self.path(&base.name))?;
        write(&mut file)?;
        let length = file.commit()?;
        let former = self.manifest.clone();
        self.publish(Manifest { base: Some(base), increments: vec![increment] })?;
        for part in former.parts().filter(|part| !self.is_listed(&part.name)) {
            let _ = self.disk.remove(&self.path(&part.name));
        }
        let _ = self.disk.remove(&self.discarded_path());
        let _ = self.disk.remove(&self.unfinished_path());
        self.remove_unlisted();
        Ok(length)
    }

    fn directory(&self) -> PathBuf {
        self.layout.dir.join(&self.layout.folder)
    }

    fn path(&self, name: &str) -> PathBuf {
        self.directory().join(name)
    }

    fn manifest_path(&self) -> PathBuf {
        self.path(&format!("{}.manifest", self.layout.name))
    }

    /// While this file exists the AOF must not be added to, and parts without a manifest are an AOF that was never
    /// finished, not one that lost it.
    fn unfinished_path(&self) -> PathBuf {
        self.path(&format!("{}.unfinished", self.layout.name))
    }

    /// While this file exists, an AOF without a manifest is empty and not missing, so no older RDB file is loaded
    /// instead.
    fn discarded_path(&self) -> PathBuf {
        self.path(&format!("{}.discarded", self.layout.name))
    }

    fn create_directory(&self) -> io::Result<()> {
        self.disk.create_directory(&self.directory())?;
        self.disk.sync_directory(&self.layout.dir)
    }

    fn read_manifest(&mut self) -> Result<(), Cause> {
        if self.disk.length(&self.manifest_path())?.is_some() {
            let mut text = Vec::new();
            self.disk.read(&self.manifest_path())?.take(MAX_MANIFEST).read_to_end(&mut text)?;
            self.manifest = Manifest::parse(&text)?;
        }
        Ok(())
    }

    fn publish(&mut self, manifest: Manifest) -> io::Result<()> {
        replace(&*self.disk, &self.manifest_path(), manifest.text().as_bytes())?;
        self.manifest = manifest;
        Ok(())
    }

    /// The manifest is written first, so after a crash it may list a file that has yet to be moved.
    fn adopt_single_file(&mut self) -> io::Result<()> {
        let (old, new) = (self.layout.dir.join(&self.layout.name), self.path(&self.layout.name));
        let adopted =
            Manifest { base: Some(Part { name: self.layout.name.clone(), number: 1 }), increments: Vec::new() };
        let is_wanted = self.manifest.is_empty() || self.manifest == adopted;
        if is_wanted && self.disk.length(&old)?.is_some() && self.disk.length(&new)?.is_none() {
            self.create_directory()?;
            self.publish(adopted)?;
            self.disk.rename(&old, &new)?;
            self.disk.sync_directory(&self.directory())?;
            self.disk.sync_directory(&self.layout.dir)?;
        }
        Ok(())
    }

    /// Starting empty beside parts whose manifest is lost would end in their removal.
    fn check_unused(&self) -> Result<(), Cause> {
        let names = self.disk.list(&self.directory())?;
        match names.into_iter().find(|name| self.is_part(name) || *name == self.layout.name) {
            Some(name) if self.disk.length(&self.unfinished_path())?.is_none() => Err(Cause::NoManifest(name)),
            _ => Ok(()),
        }
    }

    fn create_increment(&mut self) -> io::Result<(Part, Increment)> {
        let part = self.next_part(self.manifest.increments.last(), "incr.aof")?;
        let file = self.disk.create(&self.path(&part.name))?;
        file.sync()?;
        self.disk.sync_directory(&self.directory())?;
        self.newest = Some(part.clone());
        Ok((part, Increment::new(file, 0)))
    }

    /// A name that no file has, since a manifest that we do not know of may list any that exists.
    fn next_part(&self, last: Option<&Part>, suffix: &str) -> io::Result<Part> {
        let mut number = last.map_or(0, |last| last.number);
        loop {
            number += 1;
            let name = format!("{}.{number}.{suffix}", self.layout.name);
            if self.disk.length(&self.path(&name))?.is_none() {
                return Ok(Part { name, number });
            }
        }
    }

    fn is_listed(&self, name: &str) -> bool {
        self.manifest.parts().any(|part| part.name == name)
    }

    /// Whether it is a name that we or Redis give to a part of this AOF.
    fn is_part(&self, name: &str) -> bool {
        let rest = name.strip_prefix(&self.layout.name).and_then(|rest| rest.strip_prefix('.')?.split_once('.'));
        matches!(rest, Some((number, "base.rdb" | "base.aof" | "incr.aof")) if number.parse::<u64>().is_ok())
    }

    /// What cannot be removed only takes room, and is tried again next time.
    fn remove_unlisted(&self) {
        Replacement::remove_leftovers(&*self.disk, &self.manifest_path());
        for name in self.disk.list(&self.directory()).unwrap_or_default() {
            if !self.is_listed(&name) && self.is_part(target_of(&name).unwrap_or(&name)) {
                let _ = self.disk.remove(&self.path(&name));
            }
        }
    }
}
