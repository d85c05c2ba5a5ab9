//! Made-up bodies and keys. No two are alike.

use std::io::Write;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum BodyKind {
    /// Bytes that cannot be compressed.
    Random,
    /// A till's record of a sale, with as many lines as fill the size.
    Json,
}

/// Random bodies take turns in a buffer of this size. A link compresses less at a time, so it finds no repeats.
const POOL_BYTES: usize = 128 << 10;
/// So many bytes of a body are made anew when its turn comes again.
const FRESH_BYTES: usize = 16;

pub struct Bodies {
    kind: BodyKind,
    size: usize,
    random: fastrand::Rng,
    body: Vec<u8>,
    /// Where in that the next random one starts.
    next: usize,
    key: String,
    millis: u64,
}

impl Bodies {
    pub fn new(kind: BodyKind, size: usize) -> Self {
        let random = fastrand::Rng::new();
        Self { kind, size, random, body: Vec::new(), next: 0, key: String::new(), millis: 1_800_000_000_000 }
    }

    pub fn body(&mut self) -> &[u8] {
        if self.kind == BodyKind::Json {
            self.write_sale().expect("writing to a vector cannot fail");
            return &self.body;
        }
        let place = self.next..self.next + self.size;
        let fresh = if self.body.len() < place.end { self.size } else { self.size.min(FRESH_BYTES) };
        self.body.resize(self.body.len().max(place.end), 0);
        self.random.fill(&mut self.body[place.start..][..fresh]);
        self.next = if place.end < POOL_BYTES { place.end } else { 0 };
        &self.body[place]
    }

    /// A UUID of version 4.
    pub fn key(&mut self) -> &str {
        let bits = self.random.u128(..) & !(0xf << 76 | 0x3 << 62) | 0x4 << 76 | 0x2 << 62;
        self.key.clear();
        for digit in 0..32 {
            if matches!(digit, 8 | 12 | 16 | 20) {
                self.key.push('-');
            }
            self.key.push(b"0123456789abcdef"[(bits >> (124 - 4 * digit)) as usize & 0xf].into());
        }
        &self.key
    }

    /// It stops at the first line that reaches the size, so its length varies.
    fn write_sale(&mut self) -> std::io::Result<()> {
        self.key();
        let Self { random, body, key, millis, .. } = self;
        *millis += random.u64(..2000);
        body.clear();
        let (shop, till) = (random.u8(1..40), random.u8(1..9));
        let payment = ["card", "cash", "voucher"][random.usize(..3)];
        write!(body, r#"{{"event":"sale","id":"{key}","time":{millis},"shop":{shop},"till":{till},"#)?;
        write!(body, r#""payment":"{payment}","currency":"EUR","lines":["#)?;
        while body.len() + 25 < self.size {
            let (article, quantity) = (random.u32(..2000), random.u8(1..5));
            write!(
                body,
                r#"{{"article":"A-{article:05}","quantity":{quantity},"cents":{}}},"#,
                49 + article * 7 % 1900
            )?;
        }
        body.pop_if(|last| *last == b',');
        body.write_all(b"]}")
    }
}
