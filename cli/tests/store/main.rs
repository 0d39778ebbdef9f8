//! Tests of whole stores: real processes, started by `strew dev`, on loopback.

mod data_path;
mod harness;
mod s3;
