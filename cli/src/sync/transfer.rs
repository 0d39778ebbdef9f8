//! Copies or deletes one path. A dry run goes as far as the first change.

use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use anyhow::{Context, Result, ensure};
use indicatif::ProgressBar;
use strew_client::{Client, Condition, Entry, GetOptions, Name, PutOptions, plain_size};
use strew_wire::control::Delete;

use super::compare::{TIME_FIELD, are_alike, download_time, time_text};
use super::report::Action;
use super::sorted::Item;
use super::{Args, Direction, local};
use crate::objects::get::confined;
use crate::objects::save::Save;
use crate::objects::upload::Upload;

/// The two folders.
pub struct Ends<'a> {
    pub folder: PathBuf,
    pub client: Client,
    pub bucket: String,
    pub prefix: String,
    pub direction: Direction,
    pub args: &'a Args,
    pub bar: &'a ProgressBar,
}

/// What was done and to how many bytes, or `None` if the two were alike.
type Copied = Option<(Action, u64)>;

impl Ends<'_> {
    pub fn name(&self, path: &str) -> Name {
        Name::new(&self.bucket, &format!("{}{path}", self.prefix))
    }

    pub fn path_of<'e>(&self, object: &'e Entry) -> &'e str {
        &object.key[self.prefix.len()..]
    }

    pub async fn upload(&self, file: &Item, object: Option<&Entry>) -> Result<Copied> {
        if let Some(object) = object
            && are_alike(self, file, object).await?
        {
            return Ok(None);
        }
        if self.args.dry_run {
            return Ok(Some((Action::Upload, file.size)));
        }
        let mut options = PutOptions::default();
        options.plain = self.args.plain;
        // The time is from before the bytes are read, so a file that changes meanwhile is sent again by the next run.
        options
            .meta
            .user
            .insert(TIME_FIELD.to_owned(), time_text(file));
        let upload = Upload {
            client: &self.client,
            name: &self.name(&file.path),
            options,
            part_size: self.args.part_size,
            bar: self.bar,
        };
        let uploaded = upload.file(&self.folder.join(&file.path)).await?;
        Ok(Some((Action::Upload, uploaded.size)))
    }

    pub async fn download(&self, object: &Entry, file: Option<&Item>) -> Result<Copied> {
        if let Some(file) = file
            && are_alike(self, file, object).await?
        {
            return Ok(None);
        }
        let path = self.path_of(object);
        let target = confined(&self.folder, path)?;
        ensure!(
            !target.is_dir(),
            "{} is a folder, and is in the way",
            target.display()
        );
        if self.args.dry_run {
            let size = plain_size(object.envelope.as_ref(), object.size);
            return Ok(Some((Action::Download, size)));
        }
        let save = Save {
            client: &self.client,
            name: &self.name(path),
            options: GetOptions::default(),
            bar: self.bar,
        };
        let download = self.client.get(save.name, save.options.clone()).await?;
        let modified =
            UNIX_EPOCH + download_time(download.object.modified_ms, download.object.stamp);
        let parent = target.parent().unwrap_or(&self.folder);
        std::fs::create_dir_all(parent)
            .with_context(|| format!("cannot make {}", parent.display()))?;
        let size = save.run(download, &target).await?;
        let _only_saves_comparing =
            std::fs::File::open(&target).and_then(|it| it.set_modified(modified));
        Ok(Some((Action::Download, size)))
    }

    /// Deletes from the destination only what was listed, and not what someone has written there since.
    pub async fn delete(&self, item: &Item) -> Result<()> {
        if self.args.dry_run {
            return Ok(());
        }
        if self.direction == Direction::Up {
            let condition = Condition {
                if_stamp: Some(item.version.try_into()?),
                ..Condition::default()
            };
            let delete = Delete {
                name: self.name(&item.path),
                version: None,
                condition,
            };
            return Ok(self.client.call(&delete).await.map(drop)?);
        }
        let file = confined(&self.folder, &item.path)?;
        // Where names ignore case, this also spares a file that was just fetched under another spelling.
        ensure!(
            local::item(&item.path, &file.symlink_metadata()?) == *item,
            "it changed during the sync, so it is kept"
        );
        std::fs::remove_file(file)?;
        let folders = Path::new(&item.path).ancestors().skip(1);
        let _the_first_with_files_stays = folders
            .take_while(|it| !it.as_os_str().is_empty())
            .try_for_each(|it| std::fs::remove_dir(self.folder.join(it)));
        Ok(())
    }
}
