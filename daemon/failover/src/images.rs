//! Copying a store to the database's image, and back.

use std::time::Instant;

use onceq_store::{
    Snapshot, StoreError,
    replication::{Epoch, Follower},
};
use tokio::sync::mpsc;

use crate::{
    database::{Image, Session},
    process::{Process, random},
    report,
    setback::{Result, Setback},
};

const PART_BYTES: usize = 1 << 20;

/// Makes the snapshot the node's image. `table` must be empty.
pub(crate) async fn write_image(
    session: &mut Session,
    epoch: Epoch,
    table: usize,
    snapshot: Snapshot,
) -> Result<Image> {
    let mut image = Image { id: random()?, table, parts: 0, position: snapshot.position()? };
    let (sender, mut parts) = mpsc::channel(2);
    let reading = tokio::task::spawn_blocking(move || {
        let given_up = |_| StoreError::Replica("the image has been given up".into());
        snapshot.write_image(PART_BYTES, |part| sender.blocking_send(part).map_err(given_up))
    });
    while let Some(part) = parts.recv().await {
        session.add_image_part(image, &part).await?;
        image.parts += 1;
    }
    reading.await.map_err(|crash| Setback::Fatal(crash.into()))??;
    match session.finish_image(epoch, image).await? {
        true => Ok(image),
        false => Err(Setback::Passing("the database has not taken the image".into())),
    }
}

impl Process {
    /// Its heartbeats ask the active process to keep this image, and the commits after it.
    pub(crate) async fn read_image(&mut self, image: Image, follower: &mut Follower) -> Result {
        let mut last_beat = None::<Instant>;
        for part in 0..image.parts {
            if last_beat.is_none_or(|beat| beat.elapsed() > self.session.config().heartbeat()) {
                let state = self.beat(Some(image.position.commit)).await?;
                report::state(&self.engine, &state, &self.session.warnings, None);
                last_beat = Some(Instant::now());
            }
            let data = self.session.read_image_part(image, part).await?;
            if !data.map_or(Ok(false), |data| follower.apply(&data))? {
                return Err(Setback::Passing(
                    "the image was replaced while this process was loading it".into(),
                ));
            }
        }
        Ok(())
    }
}
