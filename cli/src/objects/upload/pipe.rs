//! Sends what can be read only once. Bytes stay in memory until they are stored, so they can be sent again.
//!
//! It starts as one request, which leaves nothing behind if this process is killed. An input that outgrows two parts
//! starts again in parts, so that memory stays bounded.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::pin::Pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use bytes::{Buf, Bytes, BytesMut};
use strew_client::{Condition, Kind, PartialUpload, Source};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

use super::{READ_AHEAD_BYTES, Upload, Uploaded, is_transient, retrying};
use crate::output::warn;

const CHUNK_BYTES: u64 = 256 << 10;
/// Input that took longer than this to start is worth waiting for a handler. Otherwise a wrong URL fails at once.
const SLOW_START: Duration = Duration::from_secs(2);

/// The input, and what has been read of it and may have to be sent again.
struct Pipe {
    /// An empty chunk is the end.
    chunks: mpsc::Receiver<io::Result<Bytes>>,
    held: VecDeque<Bytes>,
    held_bytes: u64,
    has_ended: bool,
}

impl Pipe {
    fn new(mut input: impl Read + Send + 'static) -> Self {
        let (sender, chunks) = mpsc::channel(4);
        std::thread::spawn(move || {
            let mut buffer = vec![0; CHUNK_BYTES as usize];
            loop {
                let chunk = match input.read(&mut buffer) {
                    Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                    read => read.map(|len| Bytes::copy_from_slice(&buffer[..len])),
                };
                let is_last = !chunk.as_ref().is_ok_and(|chunk| !chunk.is_empty());
                if sender.blocking_send(chunk).is_err() || is_last {
                    return;
                }
            }
        });
        Self {
            chunks,
            held: VecDeque::new(),
            held_bytes: 0,
            has_ended: false,
        }
    }

    /// Reads until it holds more than `len` bytes, or the input ends. Cancelling it loses nothing.
    async fn fill(&mut self, len: u64) -> Result<()> {
        while !self.has_ended && self.held_bytes <= len {
            let chunk = self.chunks.recv().await.context("reading stopped")?;
            let chunk = chunk.context("cannot read the input")?;
            self.has_ended = chunk.is_empty();
            self.held_bytes += chunk.len() as u64;
            self.held.extend(Some(chunk).filter(|it| !it.is_empty()));
        }
        Ok(())
    }

    /// Gives up its first `len` bytes, or all that it holds.
    fn take(&mut self, len: u64) -> Bytes {
        let len = len.min(self.held_bytes) as usize;
        let mut taken = BytesMut::with_capacity(len);
        while let Some(first) = self.held.front_mut().filter(|_| taken.len() < len) {
            taken.extend_from_slice(&first.split_to(first.len().min(len - taken.len())));
            self.held.pop_front_if(|first| first.is_empty());
        }
        self.held_bytes -= len as u64;
        taken.freeze()
    }
}

/// The body of a [`Streaming`] request. Only an empty chunk ends it, so a request that is dropped stores nothing.
struct Body {
    chunks: mpsc::Receiver<Bytes>,
    chunk: Bytes,
}

impl Read for Body {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.is_empty() {
            self.chunk = self
                .chunks
                .blocking_recv()
                .ok_or(io::ErrorKind::BrokenPipe)?;
        }
        (&mut self.chunk).reader().read(buffer)
    }
}

/// One request for the whole input.
struct Streaming<'a> {
    answer: Pin<Box<dyn Future<Output = strew_client::Result<Uploaded>> + 'a>>,
    body: mpsc::Sender<Bytes>,
    /// How many of the chunks that the pipe holds it has been given.
    given: usize,
}

impl<'a> Streaming<'a> {
    fn new(upload: &'a Upload<'_>) -> Self {
        let (body, chunks) = mpsc::channel(4);
        let source = Source::reader(Body {
            chunks,
            chunk: Bytes::new(),
        });
        Self {
            answer: Box::pin(upload.whole(source)),
            body,
            given: 0,
        }
    }

    /// Gives the answer, or `None` once the pipe holds more than `limit`. With no limit, the pipe holds nothing back.
    async fn run(
        &mut self,
        pipe: &mut Pipe,
        limit: Option<u64>,
    ) -> Result<Option<strew_client::Result<Uploaded>>> {
        let Self {
            answer,
            body,
            given,
        } = self;
        let feeding = async {
            loop {
                if *given == pipe.held.len() {
                    match limit {
                        Some(limit) if pipe.held_bytes > limit => return Ok(()),
                        Some(_) => {}
                        None => {
                            pipe.held.clear();
                            pipe.held_bytes = 0;
                            *given = 0;
                        }
                    }
                    pipe.fill(pipe.held_bytes).await?;
                }
                let chunk = pipe.held.get(*given).cloned().unwrap_or_default();
                let is_last = chunk.is_empty();
                if body.send(chunk).await.is_err() || is_last {
                    return std::future::pending::<Result<()>>().await;
                }
                *given += 1;
            }
        };
        tokio::select! {
            answer = answer => Ok(Some(answer)),
            fed = feeding => fed.map(|()| None),
        }
    }
}

impl Upload<'_> {
    pub async fn pipe(&self, input: impl Read + Send + 'static) -> Result<Uploaded> {
        let mut pipe = Pipe::new(input);
        let began = Instant::now();
        pipe.fill(READ_AHEAD_BYTES).await?;
        let is_slow = began.elapsed() > SLOW_START;
        let is_worth_repeating = |error: &strew_client::Error, pipe: &Pipe| {
            self.was_cut_off(error, pipe) || (is_slow && error.kind == Kind::Unreachable)
        };
        if pipe.has_ended {
            let all = Source::bytes(pipe.take(u64::MAX));
            return match self.whole(all.clone()).await {
                Err(error) if is_slow && is_worth_repeating(&error, &pipe) => {
                    Ok(retrying(|| self.whole(all.clone())).await?)
                }
                answer => Ok(answer?),
            };
        }
        let limit = self.part_size.threshold();
        let mut first = Streaming::new(self);
        let first = match first.run(&mut pipe, Some(limit)).await? {
            None => Some(first),
            Some(Err(error)) if is_worth_repeating(&error, &pipe) => {
                drop(first);
                warn(&format!("{error}; the input will be sent again"));
                None
            }
            Some(answer) => return Ok(answer?),
        };
        if first.is_none() {
            self.bar.set_position(0);
            pipe.fill(limit).await?;
            if pipe.has_ended {
                let all = Source::bytes(pipe.take(u64::MAX));
                return Ok(retrying(|| self.whole(all.clone())).await?);
            }
        }
        let Some(mut upload) =
            retrying(|| self.client.begin_parts(self.name, &self.options)).await?
        else {
            let mut only = first.unwrap_or_else(|| Streaming::new(self));
            let answer = only.run(&mut pipe, None).await?;
            return Ok(answer.context("the upload had no answer")??);
        };
        drop(first);
        self.bar.set_position(0);
        let result = self.until_interrupted(&mut pipe, &mut upload).await;
        if result.is_err() {
            self.give_up(&upload).await;
        }
        result
    }

    /// Whether a request failed on its way, rather than being refused or never finding a handler.
    fn was_cut_off(&self, error: &strew_client::Error, pipe: &Pipe) -> bool {
        match error.kind {
            Kind::Unreachable => false,
            // It may have been stored, and a second try would then fail its own condition.
            Kind::Unavailable if pipe.has_ended => self.options.condition == Condition::default(),
            Kind::Overloaded if pipe.has_ended => false,
            _ => is_transient(error),
        }
    }

    /// No later run could resume a pipe, so a signal is caught in order to free its parts.
    async fn until_interrupted(
        &self,
        pipe: &mut Pipe,
        upload: &mut PartialUpload,
    ) -> Result<Uploaded> {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        tokio::select! {
            // Ctrl-C also stops the producer, and the end of input that follows must not be taken for the real one.
            biased;
            _ = interrupt.recv() => Err(anyhow!("interrupted")),
            _ = terminate.recv() => Err(anyhow!("interrupted")),
            sent = self.in_parts(pipe, upload) => sent,
        }
    }

    async fn in_parts(&self, pipe: &mut Pipe, upload: &mut PartialUpload) -> Result<Uploaded> {
        loop {
            let len = self.part_size.of_next(upload);
            pipe.fill(len).await?;
            let part = pipe.take(len);
            if part.is_empty() {
                return Ok(self.join(upload).await?);
            }
            // The next part is read while this one is sent.
            let sending = async { Ok(self.add_part(upload, Source::bytes(part)).await?) };
            tokio::try_join!(sending, pipe.fill(len))?;
        }
    }
}
