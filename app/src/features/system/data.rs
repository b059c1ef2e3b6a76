//! What the System page shows.

use memdeck_model::consoles::ControlServer;

use crate::features::prelude::*;

#[derive(Serialize, Deserialize)]
pub struct SystemData {
    pub servers: Vec<ControlServer>,
    pub system: SystemHealth,
    pub silences: Vec<Silence>,
}

impl PageData for SystemData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        let Loader { control, actor, .. } = *loader;
        let (servers, system) =
            (control.system.consoles(actor).await?, control.system.health(actor).await?);
        let mut silences = loader.silences(Some(SubjectKind::Console), None).await?;
        silences.extend(loader.silences(Some(SubjectKind::Worker), None).await?);
        Ok(Self { servers, system, silences })
    }
}
