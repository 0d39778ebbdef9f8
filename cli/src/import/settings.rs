//! Copies the bucket's settings. One that Strew's bucket has already is kept, since an admin may
//! have rewritten it for Strew's own keys.

use bytes::Bytes;

use super::destination::Destination;
use super::fault::{Cause, Outcome};
use super::listing;
use super::report::Tally;
use super::server::target;
use super::source::{Source, document, grants_to_others};
use super::xml::Element;

/// The name that S3 has a setting under, and its document's root.
type Setting = (&'static str, &'static str);

const DIFFERS: &str = "Strew's differs, and only --overwrite replaces it";
const LOCK: Setting = ("object-lock", "ObjectLockConfiguration");
const BEFORE_OBJECTS: [Setting; 5] = [
    ("encryption", "ServerSideEncryptionConfiguration"),
    ("ownershipControls", "OwnershipControls"),
    ("publicAccessBlock", "PublicAccessBlockConfiguration"),
    ("cors", "CORSConfiguration"),
    ("tagging", "Tagging"),
];
/// Lifecycle rules would misjudge a history that is half there, and a default retention would lock
/// versions that are older than it.
const AFTER_OBJECTS: [Setting; 2] = [("lifecycle", "LifecycleConfiguration"), LOCK];
/// These name things outside the bucket.
const NOT_COPIED: [Setting; 4] = [
    ("notification", "NotificationConfiguration"),
    ("replication", "ReplicationConfiguration"),
    ("logging", "BucketLoggingStatus"),
    ("website", "WebsiteConfiguration"),
];

/// What decides how versions are copied.
#[derive(Clone, Copy)]
pub struct Shape {
    pub has_versions: bool,
    is_suspended: bool,
    /// On either side.
    pub has_lock: bool,
}

pub struct Settings<'a> {
    pub source: &'a Source,
    pub destination: &'a Destination,
    pub tally: &'a Tally,
}

impl Settings<'_> {
    /// A refusal to say whether it has versions is an error, since its history would be left behind.
    pub async fn shape(&self) -> Outcome<Shape> {
        let versioning = self.read(("versioning", "VersioningConfiguration")).await?;
        let status = versioning.as_ref().and_then(|(it, _)| it.get("Status"));
        let lock = self.read_or_note(LOCK).await?;
        Ok(Shape {
            has_versions: matches!(status, Some("Enabled" | "Suspended")),
            is_suspended: status == Some("Suspended"),
            has_lock: lock.is_some_and(|(it, _)| it.get("ObjectLockEnabled") == Some("Enabled")),
        })
    }

    pub async fn before_objects(&self, shape: &mut Shape, is_new: bool) -> Outcome<()> {
        let is_locked = self.destination.setting(LOCK.0).await?.is_some();
        let ours = self.destination.setting("versioning").await?;
        let ours = ours.and_then(|bytes| Element::parse(&bytes));
        let ours = ours.as_ref().and_then(|it| it.get("Status"));
        if !shape.has_versions && ours.is_some() {
            // Versioning is never turned off. One wrong answer must not cost the history that earlier imports copied.
            shape.has_versions = listing::shows_versions(self.source).await;
        } else if shape.is_suspended && ours == Some("Enabled") && !self.destination.overwrites {
            self.lose("versioning", DIFFERS);
        } else if shape.has_versions && !is_locked {
            let status = ["Enabled", "Suspended"][usize::from(shape.is_suspended)];
            let status = format!("<Status>{status}</Status>");
            let xml = format!("<VersioningConfiguration>{status}</VersioningConfiguration>");
            self.destination.set("versioning", xml.as_bytes()).await?;
        }
        if shape.has_lock && !is_locked {
            let xml = format!(
                "<{0}><ObjectLockEnabled>Enabled</ObjectLockEnabled></{0}>",
                LOCK.1
            );
            self.destination.set(LOCK.0, xml.as_bytes()).await?;
        }
        shape.has_lock |= is_locked;
        for setting in BEFORE_OBJECTS {
            self.copy(setting, is_new).await?;
        }
        for setting in NOT_COPIED {
            if self.read_or_note(setting).await?.is_some() {
                self.lose(setting.0, "it has to be set up anew");
            }
        }
        let acl = self.read_or_note(("acl", "AccessControlPolicy")).await?;
        if acl.is_some_and(|(acl, _)| grants_to_others(&acl)) {
            self.lose("acl", "its grants are to the source's users");
        }
        Ok(())
    }

    pub async fn after_objects(&self) -> Outcome<()> {
        for setting in AFTER_OBJECTS {
            self.copy(setting, false).await?;
        }
        // Last, since it may deny the import itself.
        self.copy_policy().await
    }

    fn lose(&self, name: &str, why: impl std::fmt::Display) {
        let loss = format!("the bucket's {name} setting: {why}");
        self.tally.not_kept(&loss, None);
    }

    /// The source's document, unless it has none or that says nothing.
    async fn read(&self, (name, root): Setting) -> Outcome<Option<(Element, Bytes)>> {
        let read = |bytes: Bytes| match Element::parse(&bytes) {
            // A server that does not know the name may list the bucket.
            Some(it) if it.name == "ListBucketResult" => Ok(None),
            None if bytes.is_empty() => Ok(None),
            _ => Ok(Some((document(&bytes, root)?, bytes))),
        };
        let found = self.fetch(name, read).await?.flatten();
        Ok(found.filter(|(element, _)| !element.values().is_empty()))
    }

    async fn fetch<T>(&self, name: &str, read: impl Fn(Bytes) -> Outcome<T>) -> Outcome<Option<T>> {
        let target = target(&self.source.bucket, "", &[(name, "")]);
        match self.source.fetch(&target, read).await {
            Err(fault) if matches!(fault.cause, Cause::Absent | Cause::Unsupported) => Ok(None),
            outcome => outcome.map(Some),
        }
    }

    async fn read_or_note(&self, setting: Setting) -> Outcome<Option<(Element, Bytes)>> {
        self.or_note(setting.0, self.read(setting).await)
    }

    /// A refusal costs one setting. A server that is down ends the import.
    fn or_note<T: Default>(&self, name: &str, outcome: Outcome<T>) -> Outcome<T> {
        match outcome {
            Err(fault) if fault.cause != Cause::Down => {
                self.lose(name, fault);
                Ok(T::default())
            }
            outcome => outcome,
        }
    }

    async fn copy(&self, setting: Setting, is_new: bool) -> Outcome<()> {
        let Some((theirs, bytes)) = self.read_or_note(setting).await? else {
            return Ok(());
        };
        let ours = self.destination.setting(setting.0).await;
        let ours = self.or_note(setting.0, ours)?;
        let ours = ours.and_then(|bytes| Element::parse(&bytes));
        let ours = ours.filter(|it| !is_new && (setting != LOCK || it.child("Rule").is_some()));
        let is_same = ours.map(|ours| meaning(&ours) == meaning(&theirs));
        self.put(setting.0, &bytes, is_same).await
    }

    async fn copy_policy(&self) -> Outcome<()> {
        let theirs = self.or_note("policy", self.fetch("policy", Ok).await)?;
        let Some(theirs) = theirs.filter(|it| it.trim_ascii_start().starts_with(b"{")) else {
            return Ok(());
        };
        let mut policy = String::from_utf8_lossy(&theirs).into_owned();
        for end in ['"', '/'] {
            let arn = |bucket| format!("arn:aws:s3:::{bucket}{end}");
            policy = policy.replace(&arn(&self.source.bucket), &arn(&self.destination.bucket));
        }
        let json = |bytes: &[u8]| serde_json::from_slice::<serde_json::Value>(bytes).ok();
        let ours = self.or_note("policy", self.destination.setting("policy").await)?;
        let is_same = ours.map(|ours| json(&ours) == json(policy.as_bytes()));
        self.put("policy", policy.as_bytes(), is_same).await
    }

    /// `is_same` is absent if Strew's bucket has no such setting.
    async fn put(&self, name: &str, document: &[u8], is_same: Option<bool>) -> Outcome<()> {
        match is_same {
            Some(true) => {}
            Some(false) if !self.destination.overwrites => {
                self.lose(name, DIFFERS);
            }
            _ => self.or_note(name, self.destination.set(name, document).await)?,
        }
        Ok(())
    }
}

/// Servers differ in whether they spell out what is off, and in the ids that they make up for rules.
fn meaning(setting: &Element) -> Vec<(String, &str)> {
    let mut values = setting.values();
    values.retain(|(path, value)| *value != "false" && !path.ends_with("/ID"));
    values
}
