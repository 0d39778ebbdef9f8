//! Both buckets' listings, sorted in a temporary file. Memory then does not grow with a bucket, and
//! nothing depends on the source's listing its keys in order, which SeaweedFS does not.

use anyhow::{Context, Result};
use rusqlite::{Connection, params};
use serde::Serialize;

use super::version::{Original, Stored, history};

const KEYS_AT_ONCE: u32 = 1_000;
const NO_ROOM: &str = "cannot keep the listing in a temporary file; TMPDIR says where that goes";

pub struct Inventory(Connection);

/// One key's history on each side, the oldest first.
pub struct Histories {
    pub originals: Vec<Original>,
    pub stored: Vec<Stored>,
}

impl Inventory {
    pub fn new() -> Result<Self> {
        // With no name, SQLite unlinks its file at once, so even a killed import leaves nothing behind.
        let database = Connection::open("")?;
        database.execute_batch(
            "PRAGMA journal_mode = OFF;
             PRAGMA cache_size = -16000;
             CREATE TABLE versions (key TEXT, is_original INTEGER, id TEXT, json TEXT);
             CREATE UNIQUE INDEX by_key ON versions (key, is_original, id);
             CREATE TABLE current (key TEXT PRIMARY KEY) WITHOUT ROWID;
             BEGIN;",
        )?;
        Ok(Self(database))
    }

    pub fn add_original(&self, key: &str, version: &Original) -> Result<()> {
        self.add(key, true, version.id.as_deref().unwrap_or(""), version)
    }

    pub fn add_stored(&self, key: &str, version: &Stored) -> Result<()> {
        self.add(key, false, &version.id.to_string(), version)
    }

    /// Notes a key that the source's plain listing has.
    pub fn add_current(&self, key: &str) -> Result<()> {
        let mut statement = self
            .0
            .prepare_cached("INSERT OR IGNORE INTO current VALUES (?)")?;
        statement.execute([key]).context(NO_ROOM)?;
        Ok(())
    }

    /// The next keys of the plain listing that have no original.
    pub fn unlisted_after(&self, key: &str, limit: u32) -> Result<Vec<String>> {
        let sql = "SELECT key FROM current WHERE key > ?
                   AND NOT EXISTS (SELECT 1 FROM versions WHERE key = current.key AND is_original = 1)
                   ORDER BY key LIMIT ?";
        let mut statement = self.0.prepare_cached(sql)?;
        let keys = statement.query_map(params![key, limit], |row| row.get(0))?;
        Ok(keys.collect::<Result<_, _>>()?)
    }

    /// A version that is listed twice counts once.
    fn add(&self, key: &str, is_original: bool, id: &str, version: &impl Serialize) -> Result<()> {
        self.0
            .prepare_cached("INSERT OR IGNORE INTO versions VALUES (?, ?, ?, ?)")?
            .execute(params![
                key,
                is_original,
                id,
                serde_json::to_string(version)?
            ])
            .context(NO_ROOM)?;
        Ok(())
    }

    pub fn key_count(&self) -> Result<u64> {
        let sql = "SELECT count(DISTINCT key) FROM versions";
        Ok(self.0.query_row(sql, [], |row| row.get::<_, i64>(0))? as u64)
    }

    /// The next keys of either side. None are left if it is empty.
    pub fn keys_after(&self, key: &str) -> Result<Vec<String>> {
        let sql = "SELECT DISTINCT key FROM versions WHERE key > ? ORDER BY key LIMIT ?";
        let mut statement = self.0.prepare_cached(sql)?;
        let keys = statement.query_map(params![key, KEYS_AT_ONCE], |row| row.get(0))?;
        Ok(keys.collect::<Result<_, _>>()?)
    }

    pub fn histories(&self, key: &str) -> Result<Histories> {
        let sql = "SELECT is_original, json FROM versions WHERE key = ? ORDER BY rowid";
        let mut statement = self.0.prepare_cached(sql)?;
        let mut rows = statement.query([key])?;
        let mut originals = Vec::new();
        let mut stored = Vec::new();
        while let Some(row) = rows.next()? {
            let json: String = row.get(1)?;
            match row.get(0)? {
                true => originals.push(serde_json::from_str(&json)?),
                false => stored.push(serde_json::from_str(&json)?),
            }
        }
        stored.reverse();
        let originals = history(originals);
        Ok(Histories { originals, stored })
    }
}
