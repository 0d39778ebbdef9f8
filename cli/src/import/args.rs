//! The command's flags, and how they name the source.

use std::path::PathBuf;

use anyhow::{Context, Result};
use strew_client::Config;
use strew_model::spec::Quantity;

use super::server::Server;
use super::transfer::PACED_BYTES;
use crate::connect::variable;
use crate::profile::{self, Profile};

#[derive(clap::Args)]
#[group(id = "import")]
#[command(after_help = "The source's key is in STREW_SOURCE_ACCESS_KEY_ID and \
    STREW_SOURCE_SECRET_ACCESS_KEY, or in --source-profile. Strew's key must be an admin's.\n\
    Run it again to resume, or to copy what has changed. That also removes what it copied earlier \
    and the source no longer has.")]
pub struct Args {
    /// The bucket to read.
    pub source_bucket: String,
    /// The bucket in Strew. It is made if it does not exist.
    pub bucket: String,
    /// The source's S3 endpoint [default: that of --source-profile].
    #[arg(long, value_name = "URL", required_unless_present = "source_profile")]
    from: Option<String>,
    /// The AWS profile that has the source's key.
    #[arg(long, value_name = "NAME")]
    source_profile: Option<String>,
    /// [default: the profile's, or the one that the source asks for]
    #[arg(long, value_name = "REGION")]
    source_region: Option<String>,
    /// Authorities to trust for the source, in place of the system's.
    #[arg(long, value_name = "FILE")]
    source_ca_bundle: Option<PathBuf>,
    /// The UploadPolicy of the bucket, if it has to be made.
    #[arg(long, default_value = "default")]
    pub policy: String,
    /// How many keys are copied at once.
    #[arg(long, default_value_t = 16, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=512))]
    parallel: u16,
    /// The most bytes to read in a second, such as 50M.
    #[arg(long, value_name = "BYTES", value_parser = rate)]
    pub limit_rate: Option<u64>,
    /// The most requests to send to the source in a second.
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u64).range(1..))]
    pub limit_requests: Option<u64>,
    /// How often a request is tried before its key is reported as failed.
    #[arg(long, default_value_t = 8, value_name = "N", value_parser = clap::value_parser!(u32).range(2..=100))]
    pub attempts: u32,
    /// Also read the tags and locks of versions that are here already. No listing shows a change in those.
    #[arg(long)]
    pub recheck: bool,
    /// Also replace and remove versions and settings that no import from this source wrote.
    #[arg(long)]
    pub overwrite: bool,
    /// Leave the bucket's policy, lifecycle rules and default retention for a later import, which they could hinder.
    #[arg(long)]
    pub defer_rules: bool,
    /// For a source whose ETags look like MD5s and are not. Sizes and checksums are still checked.
    #[arg(long)]
    pub opaque_etags: bool,
}

fn rate(text: &str) -> Result<u64, String> {
    let Quantity(bytes) = text.parse()?;
    match bytes >= PACED_BYTES as u64 {
        true => Ok(bytes),
        false => Err("the least is 16Ki".to_owned()),
    }
}

impl Args {
    /// Under a low rate there are fewer, so that none waits for its turn until a server gives up on it.
    pub fn transfers(&self) -> usize {
        let most = self.limit_rate.unwrap_or(u64::MAX) / PACED_BYTES as u64;
        most.min(self.parallel.into()) as usize
    }

    /// It never falls back on the AWS variables: Strew's key must not go to another server.
    pub fn source_server(&self) -> Result<Server> {
        let (profile, cure) = match &self.source_profile {
            Some(name) => (profile::load(name)?, format!("profile {name} has none")),
            None => (
                Profile {
                    access_key: variable("STREW_SOURCE_ACCESS_KEY_ID"),
                    secret_key: variable("STREW_SOURCE_SECRET_ACCESS_KEY"),
                    session_token: variable("STREW_SOURCE_SESSION_TOKEN"),
                    ..Profile::default()
                },
                "set STREW_SOURCE_ACCESS_KEY_ID and STREW_SOURCE_SECRET_ACCESS_KEY, \
                 or pass --source-profile"
                    .to_owned(),
            ),
        };
        let key = profile.access_key.zip(profile.secret_key);
        let (id, secret) =
            key.with_context(|| format!("no key is given for the source: {cure}"))?;
        let url = self.from.clone().or(profile.endpoint);
        let url = url.context("the profile has no endpoint_url, so pass --from")?;
        let mut config = Config::new(&url, &id, &secret);
        config.session_token = profile.session_token;
        if let Some(path) = &self.source_ca_bundle {
            let pem = std::fs::read_to_string(path);
            config.ca_bundle =
                Some(pem.with_context(|| format!("cannot read {}", path.display()))?);
        }
        let region = self.source_region.clone().or(profile.region);
        Server::new(
            "the source",
            &config,
            region.as_deref().unwrap_or("us-east-1"),
        )
    }
}
