//! The kernel for any processor, and for blocks shorter than a vector: one table look-up for each product.

use reed_solomon_erasure::galois_8::MUL_TABLE;

use super::lanes::{Job, Lanes, multiply};

/// # Safety
/// The job must be valid.
#[inline(never)]
pub unsafe fn portable(job: Job) {
    // SAFETY: the job is valid, and `Portable` needs no special instructions.
    unsafe { multiply::<Portable>(job) }
}

struct Portable;

impl Lanes for Portable {
    const GROUP_ROWS: usize = 4;
    type Vector = u8;
    type Operand = u8;
    type Factor = &'static [u8; 256];

    fn factor(coefficient: u8) -> Self::Factor {
        &MUL_TABLE[usize::from(coefficient)]
    }

    #[inline(always)]
    unsafe fn zero() -> u8 {
        0
    }

    #[inline(always)]
    unsafe fn load(from: *const u8) -> u8 {
        // SAFETY: the caller gives one readable byte.
        unsafe { from.read() }
    }

    #[inline(always)]
    unsafe fn add_product(sum: u8, operand: u8, factor: &Self::Factor) -> u8 {
        sum ^ factor[usize::from(operand)]
    }
}
