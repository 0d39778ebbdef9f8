//! The native calls that carry or describe an object's bytes.

use bytes::{Bytes, BytesMut};
use crc_fast::{CrcAlgorithm, Digest};
use futures::{StreamExt, stream};
use strew_wire::bytes_in::{self, ByteStream};
use strew_wire::control::Liveness;
use strew_wire::native::{Description, Get, Opened, PiecePlace, Put, SegmentPlaces, Stat, Stored, TRAILER_BYTES};
use strew_wire::record::{Piece, Right, check_key};
use strew_wire::{Kind, Result};

use super::Request;

pub(super) async fn put(mut request: Request) -> Result<Stored> {
    let Put { name, meta, envelope, condition, size_hint } = request.header().await?;
    let bucket = request.authorize(Right::Write, &name.bucket).await?;
    check_key(&name.key)?;
    let mut staged = request.engine.store(&bucket, checked(request.body.into_stream()), size_hint).await?;
    staged.content.envelope = envelope;
    let (size, etag) = (staged.content.size, staged.content.etag.clone());
    Ok(Stored { committed: request.engine.commit(name, staged, meta, condition).await?, size, etag })
}

/// An upload's object bytes. They end in an error unless the trailer is their CRC.
pub(super) fn checked(body: ByteStream) -> ByteStream {
    let start = (body, Bytes::new(), Digest::new(CrcAlgorithm::Crc64Nvme));
    let chunks = stream::try_unfold(start, async |(mut body, mut held, mut crc)| {
        let Some(chunk) = body.next().await.transpose()? else {
            return match held == crc.finalize().to_be_bytes().as_slice() {
                true => Ok(None),
                false => Err(Kind::BadDigest.because("the upload does not end with the CRC of its bytes")),
            };
        };
        // What is held back always ends with the last bytes seen, which may turn out to be the trailer.
        let ready = if chunk.len() >= TRAILER_BYTES {
            std::mem::replace(&mut held, chunk)
        } else {
            let mut joined = BytesMut::from(held);
            joined.extend_from_slice(&chunk);
            held = joined.freeze();
            Bytes::new()
        };
        let more = held.split_to(held.len().saturating_sub(TRAILER_BYTES));
        crc.update(&ready);
        crc.update(&more);
        Ok(Some((stream::iter([Ok(ready), Ok(more)]), (body, held, crc))))
    });
    futures::TryStreamExt::try_flatten(chunks).boxed()
}

pub(super) async fn get(mut request: Request) -> Result<ByteStream> {
    let Get { name, version, range, if_stamp } = request.json().await?;
    request.authorize(Right::Read, &name.bucket).await?;
    let opened = request.engine.open(&name, version, Some(range)).await?;
    let mut object = opened.present(&name)?.clone();
    if if_stamp.is_some_and(|stamp| stamp != object.stamp) {
        return Err(Kind::Conflict.because(format_args!("{name} changed while it was being read")));
    }
    let size = object.content.size;
    let range =
        range.within(size).ok_or_else(|| Kind::InvalidRange.because(format_args!("{name} has only {size} bytes")))?;
    let bytes = request.engine.read(&opened, range.clone()).await?;
    object.content.extents.clear();
    let header = serde_json::to_vec(&Opened { object, range }).map_err(|error| Kind::Internal.because(error))?;
    Ok(bytes_in::once([&(header.len() as u32).to_be_bytes(), header.as_slice()].concat().into()).chain(bytes).boxed())
}

pub(super) async fn stat(mut request: Request) -> Result<Description> {
    let Stat { name, version, pieces } = request.json().await?;
    request.authorize(Right::Read, &name.bucket).await?;
    let engine = request.engine;
    let mut object = engine.open(&name, version, None).await?.present(&name)?.clone();
    let extents = std::mem::take(&mut object.content.extents);
    if !pieces {
        return Ok(Description { object, segments: Vec::new() });
    }
    let (located, view) = (engine.segments(&[], &extents).await?, engine.refresh().await?);
    let mut segments = Vec::new();
    for (segment, extent) in located {
        let place = |piece: &Piece| {
            let node = view.roster.nodes.get(&piece.node);
            PiecePlace {
                row: piece.row,
                cluster: node.map_or("", |node| node.cluster()).to_owned(),
                node: node.map_or_else(|| piece.node.to_string(), |node| node.name.clone()),
                section: piece.section,
                bytes: segment.geometry().piece_len(),
                id: piece.id(segment.id).to_string(),
                root: piece.root,
                liveness: node.map_or(Liveness::Dead, |node| node.liveness),
                lost: piece.lost,
            }
        };
        let (code, policy) = (segment.scheme.to_string(), view.revision(segment.policy)?.name.clone());
        segments.push(SegmentPlaces { extent, code, policy, pieces: segment.pieces.iter().map(place).collect() });
    }
    Ok(Description { object, segments })
}
