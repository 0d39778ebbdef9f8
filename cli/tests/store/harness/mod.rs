//! Starts a store with `strew dev`, and gives tests the means to use it, watch it and break it.

mod command;
mod network;
mod objects;

pub use self::command::*;
pub use self::network::*;
pub use self::objects::*;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Output, Stdio};
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process, kill_process_group};
use serde::Deserialize;
use strew_client::{Client, Config, GetOptions, Name, PutOptions, Source};
pub use strew_sim::store::{resource, topology};
use strew_wire::control::{GetCatalogue, GetStatus, Status};
use tempfile::TempDir;

use crate::postgres::Postgres;

pub const STREW: &str = env!("CARGO_BIN_EXE_strew");
/// Made by [`Store::start`].
pub const BUCKET: &str = "test";
pub const DEFAULT_MANIFESTS: &str = include_str!("../../../src/dev/default.yaml");
/// Generous, since tests share a small machine. A passing test never waits this long.
const TIMEOUT: Duration = Duration::from_secs(150);

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Process {
    pub role: String,
    pub cluster: String,
    pub name: String,
    pub pid: i32,
    pub argv: Vec<String>,
    pub data_dir: PathBuf,
    pub metrics: String,
    pub address: String,
    pub tls_dir: PathBuf,
    pub log: PathBuf,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Dev {
    pub access_key: String,
    pub secret_key: String,
    pub s3: BTreeMap<String, String>,
    pub processes: Vec<Process>,
}

pub enum Catalogue {
    Replicated,
    Sqlite,
    Postgresql,
}

pub struct Store {
    pub dev: Dev,
    pub scratch: TempDir,
    supervisor: Child,
    /// The processes that the test has started itself, by name.
    restarted: Mutex<BTreeMap<String, Child>>,
    pub options: Options,
    pub postgres: Option<Postgres>,
}

#[derive(Clone, Default)]
pub struct Options {
    /// YAML; empty for the default of three clusters of three nodes at 4+2.
    pub manifests: String,
    /// For `strew dev`.
    pub args: Vec<String>,
    /// For every process.
    pub env: Vec<(&'static str, String)>,
}

pub fn scratch() -> TempDir {
    tempfile::Builder::new()
        .prefix("strew-test-")
        .tempdir()
        .unwrap()
}

pub fn example(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("../examples/topologies")
        .join(name)
}

/// Waits until `check` gives `Ok`. If it never does, the last `Err` is the reason shown.
pub async fn eventually<T, E: std::fmt::Debug>(
    what: &str,
    mut check: impl AsyncFnMut() -> Result<T, E>,
) -> T {
    let deadline = Instant::now() + TIMEOUT;
    loop {
        match check().await {
            Ok(value) => return value,
            Err(why) => assert!(Instant::now() < deadline, "never happened: {what}: {why:?}"),
        }
        tokio::time::sleep(Duration::from_millis(150)).await;
    }
}

pub fn http() -> reqwest::Client {
    strew_wire::tls::install_provider();
    reqwest::Client::builder()
        .no_proxy()
        .tls_certs_only([])
        .build()
        .unwrap()
}

impl Store {
    /// A store with a bucket named [`BUCKET`].
    pub async fn start(manifests: &str) -> Self {
        Self::start_with(Options {
            manifests: manifests.to_owned(),
            ..Options::default()
        })
        .await
    }

    pub async fn start_with(options: Options) -> Self {
        let catalogue = match std::env::var("STREW_TEST_CATALOGUE").as_deref() {
            Ok("postgresql") => Catalogue::Postgresql,
            Ok("sqlite") => Catalogue::Sqlite,
            Ok("replicated") | Err(_) => Catalogue::Replicated,
            Ok(other) => panic!("no catalogue is named {other}"),
        };
        Self::start_on(catalogue, options).await
    }

    pub async fn start_on(catalogue: Catalogue, mut options: Options) -> Self {
        let mut postgres = None;
        match catalogue {
            Catalogue::Replicated => {}
            Catalogue::Sqlite => {
                if options.manifests.is_empty() {
                    options.manifests = DEFAULT_MANIFESTS.to_owned();
                }
                options.manifests += &resource("ObjectStore", "store", "{catalogue: {sqlite: {}}}");
            }
            Catalogue::Postgresql => {
                let url = postgres.insert(Postgres::start().await).url();
                options.args.push(format!("--database-url={url}"));
            }
        }
        let store = Self::open(scratch(), postgres, options).await;
        store
            .client(store.first_cluster())
            .make_bucket(BUCKET, "default")
            .await
            .unwrap();
        store
    }

    /// Runs whatever is in `scratch/store`.
    pub async fn open(scratch: TempDir, postgres: Option<Postgres>, options: Options) -> Self {
        let (supervisor, dev) = launch(scratch.path(), &options).await;
        Self {
            dev,
            scratch,
            supervisor,
            restarted: Mutex::default(),
            options,
            postgres,
        }
    }

    /// Stops `strew dev`, and runs it again on the same folder with these manifests, or else the same.
    pub async fn reopen(&mut self, manifests: Option<&str>) {
        self.kill_restarted();
        kill_process(Pid::from_child(&self.supervisor), Signal::TERM).unwrap();
        assert!(self.supervisor.wait().unwrap().success());
        self.options.manifests = manifests.unwrap_or_default().to_owned();
        (self.supervisor, self.dev) = launch(self.scratch.path(), &self.options).await;
    }

    pub fn dir(&self) -> PathBuf {
        self.scratch.path().join("store")
    }

    /// Changes the manifests of the running store.
    pub fn apply(&self, manifests: &str) {
        strew_wire::keys::write_private(&self.dir().join("manifests.yaml"), manifests.as_bytes())
            .unwrap();
    }

    pub fn first_cluster(&self) -> &str {
        &self
            .dev
            .processes
            .iter()
            .find(|process| process.role == "handler")
            .unwrap()
            .cluster
    }

    pub fn config(&self, cluster: &str) -> Config {
        Config::new(
            &self.dev.s3[cluster],
            &self.dev.access_key,
            &self.dev.secret_key,
        )
    }

    /// A client of one cluster's handler, with no identity.
    pub fn client(&self, cluster: &str) -> Client {
        Client::new(self.config(cluster)).unwrap()
    }

    /// `strew` as a user runs it after sourcing the store's `env`, in the scratch folder.
    pub fn cli(&self, args: &[&str]) -> Command {
        let mut command = strew();
        for line in std::fs::read_to_string(self.dir().join("env"))
            .unwrap()
            .lines()
        {
            let (name, value) = line
                .strip_prefix("export ")
                .unwrap()
                .split_once('=')
                .unwrap();
            command.env(name, value.trim_matches('\''));
        }
        command.env("XDG_STATE_HOME", self.scratch.path().join("state"));
        command.args(args).current_dir(self.scratch.path());
        command
    }

    pub fn run(&self, args: &[&str]) -> String {
        succeeds(self.cli(args).output().unwrap())
    }

    pub fn json(&self, args: &[&str]) -> serde_json::Value {
        serde_json::from_str(&self.run(&[args, &["-o", "json"]].concat())).unwrap()
    }

    /// A client of any handler that answers.
    pub fn any_client(&self) -> Client {
        let mut config = self.config(self.first_cluster());
        config.endpoints = self.dev.s3.values().cloned().collect();
        Client::new(config).unwrap()
    }

    pub async fn status(&self) -> strew_client::Result<Status> {
        self.any_client().call(&GetStatus {}).await
    }

    /// Waits until the catalogue has this many voters, all of them up and current.
    pub async fn await_voters(&self, count: usize) {
        eventually("the voters settle", async || {
            let status = self
                .any_client()
                .call(&GetCatalogue::default())
                .await
                .map_err(|error| error.to_string())?;
            let voters = status
                .replicas
                .iter()
                .filter(|it| it.votes && it.up)
                .count();
            (status.is_settled && voters == count)
                .then_some(())
                .ok_or(format!("{status:?}"))
        })
        .await;
    }

    pub fn is_replicated(&self) -> bool {
        self.process("control")
            .argv
            .iter()
            .any(|word| word == "--peers")
    }

    pub async fn wait_for(&self, what: &str, check: impl Fn(&Status) -> bool) -> Status {
        eventually(what, async || match self.status().await {
            Ok(status) if check(&status) => Ok(status),
            Ok(status) => Err(format!(
                "{:?} {:?} {:?}",
                status.segments, status.repair, status.clusters
            )),
            Err(error) => Err(error.to_string()),
        })
        .await
    }

    pub fn process(&self, name: &str) -> &Process {
        self.dev
            .processes
            .iter()
            .find(|process| process.name == name)
            .unwrap_or_else(|| panic!("no process {name}"))
    }

    pub fn with_role<'a>(&'a self, role: &'a str) -> impl Iterator<Item = &'a Process> {
        self.dev
            .processes
            .iter()
            .filter(move |process| process.role == role)
    }

    pub fn pid(&self, name: &str) -> i32 {
        self.restarted
            .lock()
            .unwrap()
            .get(name)
            .map_or_else(|| self.process(name).pid, |child| child.id() as i32)
    }

    pub fn signal(&self, name: &str, signal: Signal) {
        kill_process(Pid::from_raw(self.pid(name)).unwrap(), signal).unwrap();
    }

    /// Sends SIGKILL, and waits until the process has gone.
    pub fn kill(&self, name: &str) {
        self.signal(name, Signal::KILL);
        if let Some(child) = self.restarted.lock().unwrap().get_mut(name) {
            child.wait().unwrap();
            return;
        }
        while rustix::process::test_kill_process(Pid::from_raw(self.process(name).pid).unwrap())
            .is_ok()
        {
            std::thread::sleep(Duration::from_millis(5));
        }
    }

    /// Kills a cluster's handlers and nodes, and leaves its control node.
    pub fn kill_cluster(&self, cluster: &str) {
        self.dev
            .processes
            .iter()
            .filter(|it| it.cluster == cluster && it.role != "control")
            .for_each(|it| self.kill(&it.name));
    }

    /// Kills the control nodes, destroys the catalogue, and starts them again.
    pub fn lose_catalogue(&self) {
        if self.postgres.is_none() && self.with_role("control").count() > 2 {
            // The journal may trail three voters by this much.
            std::thread::sleep(Duration::from_secs(1));
        }
        self.with_role("control")
            .for_each(|control| self.kill(&control.name));
        match &self.postgres {
            Some(postgres) => postgres
                .sql("DROP TABLE strew_entries, strew_schema")
                .unwrap(),
            None => self
                .with_role("control")
                .for_each(|control| std::fs::remove_dir_all(&control.data_dir).unwrap()),
        }
        self.with_role("control")
            .for_each(|control| self.restart(&control.name));
    }

    /// Runs a stopped process's `argv`.
    pub fn restart(&self, name: &str) {
        self.spawn(name, &self.process(name).argv);
    }

    /// Runs any command for as long as the store lasts.
    pub fn spawn(&self, name: &str, argv: &[String]) {
        let log = File::options()
            .create(true)
            .append(true)
            .open(self.dir().join(format!("logs/{name}.log")))
            .unwrap();
        let mut command = if argv[0] == STREW {
            strew()
        } else {
            Command::new(&argv[0])
        };
        command
            .args(&argv[1..])
            .envs(self.options.env.clone())
            .process_group(self.supervisor.id() as i32);
        let child = command.stdout(Stdio::null()).stderr(log).spawn().unwrap();
        self.restarted
            .lock()
            .unwrap()
            .insert(name.to_owned(), child);
    }

    /// The sum of a process's samples of a metric that have all of `labels`, such as `to="berlin"`.
    pub async fn metric(&self, process: &str, metric: &str, labels: &[&str]) -> f64 {
        let text = http()
            .get(&self.process(process).metrics)
            .send()
            .await
            .unwrap()
            .text()
            .await
            .unwrap();
        let is_wanted = |line: &&str| {
            line.split(['{', ' ']).next() == Some(metric)
                && labels.iter().all(|label| line.contains(label))
        };
        text.lines()
            .filter(is_wanted)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .fold(0.0, |sum, it| sum + it)
    }

    /// The bytes that all handlers have put on links for a purpose.
    pub async fn link_bytes(&self, purpose: &str) -> f64 {
        let mut total = 0.0;
        for handler in self.with_role("handler") {
            total += self
                .metric(
                    &handler.name,
                    "strew_link_bytes_total",
                    &[&format!("purpose=\"{purpose}\"")],
                )
                .await;
        }
        total
    }

    /// The files of an object's pieces, with their nodes, by segment and row. Small pieces have none.
    pub async fn piece_files(&self, key: &str) -> Vec<(String, PathBuf)> {
        let description = self
            .client(self.first_cluster())
            .stat(&name(key), None, true)
            .await
            .unwrap();
        let file = |piece: &strew_wire::native::PiecePlace| {
            let within = format!("pieces/{}/{}/{}", piece.section, &piece.id[..7], piece.id);
            (
                piece.node.clone(),
                self.dir().join("data").join(&piece.node).join(within),
            )
        };
        description
            .segments
            .iter()
            .flat_map(|segment| &segment.pieces)
            .map(file)
            .collect()
    }

    fn kill_restarted(&self) {
        for (_, mut child) in std::mem::take(
            &mut *self
                .restarted
                .lock()
                .unwrap_or_else(|poisoned| poisoned.into_inner()),
        ) {
            let _may_have_ended = (child.kill(), child.wait());
        }
    }
}

/// Every file under a folder.
pub fn files_under(folder: &Path) -> Vec<PathBuf> {
    walkdir::WalkDir::new(folder)
        .into_iter()
        .flatten()
        .filter(|entry| entry.file_type().is_file())
        .map(|entry| entry.into_path())
        .collect()
}

async fn launch(scratch: &Path, options: &Options) -> (Child, Dev) {
    let dir = scratch.join("store");
    let mut command = strew();
    command
        .arg("dev")
        .arg("--dir")
        .arg(&dir)
        .args(&options.args)
        .envs(options.env.clone())
        .process_group(0);
    if !options.manifests.is_empty() {
        std::fs::write(scratch.join("manifests.yaml"), &options.manifests).unwrap();
        command.arg("-f").arg(scratch.join("manifests.yaml"));
    }
    let _only_when_reopening = std::fs::remove_file(dir.join("dev.json"));
    let errors = scratch.join("dev.log");
    let mut child = command
        .stdout(Stdio::null())
        .stderr(File::create(&errors).unwrap())
        .spawn()
        .unwrap();
    let dev = eventually("the store starts", async || {
        assert!(
            child.try_wait().unwrap().is_none(),
            "strew dev stopped: {}",
            std::fs::read_to_string(&errors).unwrap()
        );
        std::fs::read(dir.join("dev.json")).map(|json| serde_json::from_slice(&json).unwrap())
    })
    .await;
    (child, dev)
}

impl Drop for Store {
    fn drop(&mut self) {
        let _may_have_ended = (
            kill_process_group(Pid::from_child(&self.supervisor), Signal::KILL),
            self.supervisor.wait(),
        );
        self.kill_restarted();
        let logs = self.dev.processes.iter().map(|process| {
            (
                &process.name,
                std::fs::read_to_string(&process.log).unwrap_or_default(),
            )
        });
        for (name, log) in logs {
            if std::thread::panicking() {
                let notable: Vec<&str> = log
                    .lines()
                    .filter(|line| !line.contains("\"INFO\""))
                    .collect();
                notable[notable.len().saturating_sub(3)..]
                    .iter()
                    .for_each(|line| eprintln!("{name}: {line}"));
            } else {
                assert!(!log.contains("panicked at"), "{name} panicked: {log}");
            }
        }
    }
}
