//! Typed calls between roles, over HTTP/1.1 and mutual TLS.
//!
//! `POST /v1/NAME` carries a list of calls and answers with a result for each, so that small calls share round
//! trips and fsyncs. An upload or download that is too large for that has `POST /v1/NAME/stream` to itself.

mod connect;
mod peer;
mod router;
mod sender;

use std::time::Duration;

use bytes::Bytes;
pub use peer::{Peer, Peers};
pub use router::Router;
pub use sender::Sender;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

pub const MAX_MESSAGE_BYTES: usize = 128 << 20;
const MAX_BATCH_CALLS: usize = 64;

/// The most that an upload or download may have and still travel inside a call. It fits a piece of a small object.
pub const INLINE_BYTES: usize = 132 << 10;

/// How long a transfer between roles may be silent. It outlasts every wait for a client.
pub const TRANSFER_IDLE: Duration = Duration::from_secs(150);

pub trait Message: Serialize + DeserializeOwned + Send + Sync + 'static {}
impl<T: Serialize + DeserializeOwned + Send + Sync + 'static> Message for T {}

pub trait Call: Message {
    const NAME: &'static str;
    /// Whether sending it twice is as good as once.
    const REPEATABLE: bool;
    /// Whether the control node that takes it steps down before it answers.
    const DEPOSES: bool = false;
    const TIMEOUT: Duration;
    type Reply: Message;
}

/// A call that is followed by bytes.
pub trait Upload: Call {}

/// A call whose reply may be streamed.
pub trait Download: Call<Reply = Bytes> {}

/// Implements [`Call`]: `calls! { Type => Reply, "name", once or repeatable, timeout in seconds; ... }`.
#[macro_export]
macro_rules! calls {
    (@repeatable once) => { false };
    (@repeatable repeatable) => { true };
    ($($call:ty => $reply:ty, $name:literal, $repeat:ident, $seconds:literal;)*) => {
        $(impl $crate::rpc::Call for $call {
            const NAME: &'static str = $name;
            const REPEATABLE: bool = $crate::calls!(@repeatable $repeat);
            const TIMEOUT: std::time::Duration = std::time::Duration::from_secs($seconds);
            type Reply = $reply;
        })*
    };
}

/// A small upload as one call.
#[derive(Serialize, Deserialize)]
struct Inline<U> {
    header: U,
    body: Bytes,
}

impl<U: Upload> Call for Inline<U> {
    const NAME: &'static str = U::NAME;
    const REPEATABLE: bool = U::REPEATABLE;
    const TIMEOUT: Duration = U::TIMEOUT;
    type Reply = U::Reply;
}
