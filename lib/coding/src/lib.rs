//! Erasure codes as matrices over GF(2^8), and the kernels that apply them.
//!
//! A [`Code`] gives each piece a row: the piece is that row applied to every stripe. Everything else is one
//! operation, [`Transform`]: given blocks for some rows, make the blocks for any rows in their span. Encoding,
//! decoding, forwarding a basis and repair differ only in which rows are given and which are wanted.

mod code;
pub mod kernel;
mod span;
mod transform;

pub use code::{Code, CodeError, MAX_PIECES, Row, Shape};
pub use span::Span;
pub use transform::{NotInSpan, Transform};
