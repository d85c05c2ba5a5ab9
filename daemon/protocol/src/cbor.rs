//! CBOR for types from other crates, for use in `#[cbor(with = "...")]`.

/// A [`Name`](onceq_api::Name) as a text string, checked when it is read.
pub mod name {
    use minicbor::{Decoder, Encoder};
    use onceq_api::Name;

    pub fn encode<C, W: minicbor::encode::Write>(
        name: &Name,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        e.str(name.as_str())?.ok()
    }

    pub fn decode<C>(d: &mut Decoder<'_>, _: &mut C) -> Result<Name, minicbor::decode::Error> {
        d.str()?.parse().map_err(minicbor::decode::Error::message)
    }
}

/// An [`Address`](onceq_api::Address) of one place. That of a queue here is written as its name is.
pub mod address {
    use minicbor::{Decoder, Encoder};
    use onceq_api::Address;

    pub fn encode<C, W: minicbor::encode::Write>(
        address: &Address,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        match address.node {
            Some(_) => e.str(&address.to_string())?.ok(),
            None => e.str(address.queue.as_str())?.ok(),
        }
    }

    pub fn decode<C>(d: &mut Decoder<'_>, _: &mut C) -> Result<Address, minicbor::decode::Error> {
        Address::parse_single(d.str()?).map_err(minicbor::decode::Error::message)
    }
}

/// The way back to a message's first node, if it has come any way.
pub mod way_back {
    use minicbor::{Decoder, Encoder, decode::Error};
    use onceq_api::{Name, limits};

    pub fn encode<C, W: minicbor::encode::Write>(
        way: &Option<Name>,
        e: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), minicbor::encode::Error<W::Error>> {
        e.encode(way.as_ref().map(Name::as_str))?.ok()
    }

    pub fn decode<C>(d: &mut Decoder<'_>, _: &mut C) -> Result<Option<Name>, Error> {
        match d.decode::<Option<&str>>()?.map(Name::parse_path).transpose().map_err(Error::message)? {
            Some(way) if way.hops() > limits::MESSAGE_HOPS => Err(Error::message("a way back is too long")),
            way => Ok(way),
        }
    }

    pub fn nil() -> Option<Option<Name>> {
        Some(None)
    }

    pub fn is_nil(way: &Option<Name>) -> bool {
        way.is_none()
    }
}

/// A list of the sizes of messages. It is an ordinary CBOR array, but minicbor would take about as long over
/// each number as the message takes to copy.
pub mod sizes {
    use minicbor::{
        Decoder, Encoder,
        decode::Error as DecodeError,
        encode::{Error, Write},
    };

    pub fn append(sizes: &[u32], out: &mut Vec<u8>) {
        out.reserve(9 + 3 * sizes.len());
        Encoder::new(&mut *out).array(sizes.len() as u64).expect("writing to a vector cannot fail");
        for size in sizes {
            match size.to_be_bytes() {
                [0, 0, 0, small @ ..24] => out.push(small),
                [0, 0, 0, low] => out.extend_from_slice(&[24, low]),
                [0, 0, high, low] => out.extend_from_slice(&[25, high, low]),
                [a, b, c, d] => out.extend_from_slice(&[26, a, b, c, d]),
            }
        }
    }

    pub fn encode<C, W: Write>(
        sizes: &[u32],
        encoder: &mut Encoder<W>,
        _: &mut C,
    ) -> Result<(), Error<W::Error>> {
        let mut bytes = Vec::new();
        append(sizes, &mut bytes);
        encoder.writer_mut().write_all(&bytes).map_err(Error::write)
    }

    pub fn decode<C>(decoder: &mut Decoder<'_>, _: &mut C) -> Result<Vec<u32>, DecodeError> {
        let count = decoder.array()?.ok_or_else(|| DecodeError::message("a list of sizes has no length"))?;
        let (input, mut at) = (decoder.input(), decoder.position());
        let mut sizes = Vec::with_capacity(count.min((input.len() - at) as u64) as usize);
        for _ in 0..count {
            let (size, length) = match input[at..] {
                [24, low, ..] => (low.into(), 2),
                [25, high, low, ..] => (u16::from_be_bytes([high, low]).into(), 3),
                _ => {
                    decoder.set_position(at);
                    (decoder.u32()?, decoder.position() - at)
                }
            };
            sizes.push(size);
            at += length;
        }
        decoder.set_position(at);
        Ok(sizes)
    }
}
