//! What the store keeps of subscriptions.

use minicbor::{Decode, Decoder, Encode, Encoder, decode, encode};
use onceq_api::{Address, NameError, TopicFilter, limits};

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Subscription {
    pub filter: TopicFilter,
    pub to: Vec<Address>,
}

/// A subscription that was set or deleted through the API.
#[derive(Debug, Clone, Encode, Decode)]
pub struct SubscriptionOverride {
    #[n(0)]
    pub subscription: Option<Subscription>,
    /// What the configuration said of it then. Once that changes, the configuration counts again.
    #[n(1)]
    pub configured: Option<Subscription>,
}

impl Subscription {
    /// The error names the field that is wrong, and says why.
    pub fn parse(topic: &str, to: &[String]) -> Result<Self, (&'static str, String)> {
        let fault = |field| move |error: NameError| (field, error.to_string());
        if !(1..=limits::SUBSCRIPTION_ADDRESSES).contains(&to.len()) {
            return Err(("to", format!("give 1 to {} addresses", limits::SUBSCRIPTION_ADDRESSES)));
        }
        Ok(Self {
            filter: topic.parse().map_err(fault("topic"))?,
            to: to.iter().map(|text| text.parse()).collect::<Result<_, _>>().map_err(fault("to"))?,
        })
    }

    pub fn addresses(&self) -> Vec<String> {
        self.to.iter().map(Address::to_string).collect()
    }
}

impl<C> Encode<C> for Subscription {
    fn encode<W: encode::Write>(&self, e: &mut Encoder<W>, _: &mut C) -> Result<(), encode::Error<W::Error>> {
        e.encode((self.filter.as_str(), self.addresses()))?.ok()
    }
}

impl<C> Decode<'_, C> for Subscription {
    fn decode(d: &mut Decoder<'_>, _: &mut C) -> Result<Self, decode::Error> {
        let (topic, to): (&str, Vec<String>) = d.decode()?;
        Self::parse(topic, &to).map_err(|(_, why)| decode::Error::message(why))
    }
}
