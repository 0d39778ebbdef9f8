//! The form of a client-encrypted object: age files end to end, all encrypted to the object's own identity.
//!
//! Each file is laid over the plaintext of those before it, so an update adds a file and rewrites nothing. Every age
//! file has a fresh key, so no nonce is used twice.

use std::io::Write;
use std::ops::Range;

use age::secrecy::ExposeSecret;
use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use strew_wire::record::Envelope;
use strew_wire::{Kind, Result};

use crate::Identity;
use crate::identity::Key;

/// age encrypts this much at a time, and adds a tag to each.
pub(crate) const CHUNK_BYTES: u64 = 64 << 10;
pub(crate) const SEALED_CHUNK_BYTES: u64 = CHUNK_BYTES + 16;

/// One age file of an object.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Layer {
    pub stored: Range<u64>,
    pub header_len: u64,
    pub plain: Range<u64>,
}

pub(crate) fn layers(envelope: &Envelope, stored_size: u64) -> Vec<Layer> {
    let ends = envelope.files.iter().skip(1).map(|file| file.stored_at).chain([stored_size]);
    let layer = |(file, end): (&strew_wire::record::AgeFile, u64)| {
        let sealed = end.saturating_sub(file.stored_at).saturating_sub(file.header_len.into());
        let len = sealed.saturating_sub(sealed.div_ceil(SEALED_CHUNK_BYTES) * 16);
        Layer {
            stored: file.stored_at..end,
            header_len: file.header_len.into(),
            plain: file.plain_at..file.plain_at.saturating_add(len),
        }
    };
    envelope.files.iter().zip(ends).map(layer).collect()
}

/// An object's size as its owner sees it, given its size in the store.
pub fn plain_size(envelope: Option<&Envelope>, stored_size: u64) -> u64 {
    envelope.map_or(stored_size, |envelope| {
        layers(envelope, stored_size).iter().map(|layer| layer.plain.end).max().unwrap_or(0)
    })
}

/// The parts of a range of the plaintext, in order, each with the topmost layer that has it.
pub(crate) fn visible(layers: &[Layer], range: Range<u64>) -> Result<Vec<(Layer, Range<u64>)>> {
    let (mut at, mut parts) = (range.start, Vec::new());
    while at < range.end {
        let top = layers.iter().rposition(|layer| layer.plain.contains(&at));
        let top =
            top.ok_or_else(|| Kind::Damaged.because(format_args!("the object's envelope leaves byte {at} out")))?;
        let covers = layers[top + 1..].iter().filter(|above| above.plain.start > at && !above.plain.is_empty());
        let end = covers.map(|above| above.plain.start).fold(layers[top].plain.end.min(range.end), u64::min);
        parts.push((layers[top].clone(), at..end));
        at = end;
    }
    Ok(parts)
}

impl Key {
    /// Encrypts another key to this one.
    pub(crate) fn wrap(&self, other: &Key) -> Result<String> {
        let mut writer = self.encryptor()?.wrap_output(Vec::new())?;
        writer.write_all(other.secret().expose_secret().as_bytes())?;
        Ok(STANDARD.encode(writer.finish()?))
    }
}

impl Identity {
    /// The key that one of these has wrapped.
    pub(crate) fn unwrap(&self, wrapped: &str) -> Result<Key> {
        let wrapped = STANDARD.decode(wrapped).map_err(|_| Kind::Damaged.because("its envelope is damaged"))?;
        let opened = age::Decryptor::new_buffered(wrapped.as_slice())
            .and_then(|file| file.decrypt(self.0.iter().map(Key::identity)));
        let key = opened.ok().and_then(|text| std::io::read_to_string(text).ok()?.parse().ok());
        key.ok_or_else(|| Kind::Denied.because("it was encrypted to another identity than the one given"))
    }
}
