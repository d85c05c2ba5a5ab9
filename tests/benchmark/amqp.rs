//! As much of AMQP 0-9-1 as publishes with confirms and counts a queue.

use std::{collections::BTreeSet, net::SocketAddr};

use anyhow::{Result, ensure};
use bytes::{Buf, BufMut, Bytes};
use onceq_rig::load::Bodies;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};

use crate::broker::Producer;

pub(crate) const QUEUE: &str = "q";

/// A class and a method.
type Method = [u16; 2];
const BASIC: u16 = 60;
const PUBLISH: Method = [BASIC, 40];
const ACK: Method = [BASIC, 80];
const METHOD_FRAME: u8 = 1;
const HEADER_FRAME: u8 = 2;
const BODY_FRAME: u8 = 3;
const FRAME_BYTES: usize = 128 << 10;
const WRITE_BYTES: usize = 32 << 10;

pub(crate) struct Channel {
    stream: BufReader<TcpStream>,
    out: Vec<u8>,
    published: u64,
}

fn short(text: &str) -> Vec<u8> {
    [&[text.len() as u8], text.as_bytes()].concat()
}

impl Channel {
    pub(crate) async fn open(address: SocketAddr) -> Result<Self> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        let mut this = Self { stream: BufReader::new(stream), out: b"AMQP\0\0\x09\x01".into(), published: 0 };
        this.expect([10, 10]).await?;
        let start_ok: [&[u8]; 4] = [&[0; 4], &short("PLAIN"), b"\0\0\0\x0c\0guest\0guest", &short("en_US")];
        this.method(0, [10, 11], &start_ok);
        this.expect([10, 30]).await?;
        // One channel, and no heartbeats.
        this.method(0, [10, 31], &[&[0, 1], &(FRAME_BYTES as u32).to_be_bytes(), &[0, 0]]);
        this.method(0, [10, 40], &[&short("/"), &[0, 0]]);
        this.expect([10, 41]).await?;
        this.method(1, [20, 10], &[&[0]]);
        this.expect([20, 11]).await?;
        this.method(1, [85, 10], &[&[0]]);
        this.expect([85, 11]).await?;
        Ok(this)
    }

    /// By a passive declaration.
    pub(crate) async fn count(&mut self) -> Result<u64> {
        self.method(1, [50, 10], &[&[0, 0], &short(QUEUE), &[1], &[0; 4]]);
        Ok(self.expect([50, 11]).await?.slice(1 + QUEUE.len()..).get_u32().into())
    }

    pub(crate) async fn purge(&mut self) -> Result<()> {
        self.method(1, [50, 30], &[&[0, 0], &short(QUEUE), &[0]]);
        self.expect([50, 31]).await.map(drop)
    }

    fn method(&mut self, channel: u16, method: Method, arguments: &[&[u8]]) {
        let name = method.map(u16::to_be_bytes);
        self.frame(METHOD_FRAME, channel, &[&[name.as_flattened()], arguments].concat());
    }

    fn frame(&mut self, kind: u8, channel: u16, parts: &[&[u8]]) {
        self.out.put_u8(kind);
        self.out.put_u16(channel);
        self.out.put_u32(parts.iter().map(|part| part.len() as u32).sum());
        parts.iter().for_each(|part| self.out.put_slice(part));
        self.out.put_u8(0xce);
    }

    async fn flush(&mut self) -> Result<()> {
        self.stream.write_all(&self.out).await?;
        self.out.clear();
        Ok(())
    }

    /// Sends what is waiting, and gives the arguments of the next method.
    async fn expect(&mut self, method: Method) -> Result<Bytes> {
        self.flush().await?;
        let mut head = [0; 7];
        self.stream.read_exact(&mut head).await?;
        let mut payload = vec![0; (&head[3..]).get_u32() as usize + 1];
        self.stream.read_exact(&mut payload).await?;
        let mut payload = Bytes::from(payload);
        ensure!([payload.try_get_u16()?, payload.try_get_u16()?] == method, "RabbitMQ says {payload:?}");
        Ok(payload)
    }
}

impl Producer for Channel {
    /// RabbitMQ does not look for duplicates, so keys are left out.
    async fn publish(&mut self, bodies: &mut Bodies, count: u64, _keys: bool) -> Result<()> {
        const PERSISTENT: [u8; 3] = [0x10, 0, 2];
        let routing_key = short(QUEUE);
        for _ in 0..count {
            let body = bodies.body();
            self.method(1, PUBLISH, &[&[0, 0, 0], &routing_key, &[0]]);
            self.frame(
                HEADER_FRAME,
                1,
                &[&BASIC.to_be_bytes(), &[0, 0], &(body.len() as u64).to_be_bytes(), &PERSISTENT],
            );
            body.chunks(FRAME_BYTES - 8).for_each(|chunk| self.frame(BODY_FRAME, 1, &[chunk]));
            if self.out.len() >= WRITE_BYTES {
                self.flush().await?;
            }
        }
        let mut unconfirmed: BTreeSet<_> = (self.published + 1..=self.published + count).collect();
        self.published += count;
        while !unconfirmed.is_empty() {
            let mut ack = self.expect(ACK).await?;
            let (tag, with_earlier) = (ack.try_get_u64()?, ack.try_get_u8()? & 1 == 1);
            unconfirmed.remove(&tag);
            if with_earlier {
                unconfirmed = unconfirmed.split_off(&tag);
            }
        }
        Ok(())
    }
}
