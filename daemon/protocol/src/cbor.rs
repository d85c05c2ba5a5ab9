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
