//! Sends an order from the shop, and consumes it at hq: `cargo run -p onceq-client --example order`

use std::{env, error::Error, time::Duration};

use onceq_client::{Client, Message, Receive, Until};

const WAIT: Duration = Duration::from_secs(30);

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<(), Box<dyn Error>> {
    let shop = Client::new(env::var("SHOP_URL").as_deref().unwrap_or("http://127.0.0.1:7420"))?;
    let hq = Client::new(env::var("HQ_URL").as_deref().unwrap_or("http://127.0.0.1:7430"))?;

    // The client retries by itself. The key makes it safe to run this whole program again.
    let key = env::args().nth(1).unwrap_or("order-19".into());
    let sent = shop.send(&"orders@hq".parse()?, &Message::new("2 apples").with_key(key)).await?;

    let orders = "orders".parse()?;
    for message in hq.receive(&orders, Receive::up_to(10).wait(WAIT)).await? {
        println!("{} wants {}", message.from, String::from_utf8_lossy(&message.bytes()?));
        hq.ack(&orders, [&message.lease]).await?;
    }

    let id = sent.id.ok_or("a send with a key always has an id")?;
    println!("{}", shop.wait(&id, Until::Consumed, WAIT).await?.state);
    Ok(())
}
