//! Multiplies blocks by a matrix.

use reed_solomon_erasure::galois_8::MUL_TABLE;

use crate::Row;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kernel {
    Portable,
}

impl Kernel {
    /// The fastest kernel that this processor runs.
    pub fn best() -> Self {
        Self::Portable
    }

    pub fn name(self) -> &'static str {
        "portable"
    }
}

/// A matrix, prepared for one kernel.
#[derive(Debug)]
pub struct Multiplier {
    rows: Vec<Row>,
}

impl Multiplier {
    pub fn new(_kernel: Kernel, rows: &[Row]) -> Self {
        Self { rows: rows.to_vec() }
    }

    /// Returns one new block for each row. There must be one input for each column, all of one length.
    pub fn apply_new(&self, inputs: &[&[u8]]) -> Vec<Vec<u8>> {
        let apply = |row: &Row| {
            let mut output = vec![0; inputs[0].len()];
            for (&factor, input) in row.iter().zip(inputs) {
                for (sum, &byte) in output.iter_mut().zip(*input) {
                    *sum ^= MUL_TABLE[usize::from(factor)][usize::from(byte)];
                }
            }
            output
        };
        self.rows.iter().map(apply).collect()
    }
}
