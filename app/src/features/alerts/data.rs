//! What the open tab of the alerts shows, and the silences that other pages show.

use crate::features::prelude::*;

#[derive(Default, Serialize, Deserialize)]
pub struct AlertsData {
    pub firing: Vec<Alert>,
    pub past_alerts: Vec<Alert>,
    pub silences: Vec<Silence>,
    pub rules: Vec<AlertRule>,
    pub channels: Vec<Channel>,
    pub deliveries: Vec<Delivery>,
    /// The cursor of the alerts or deliveries before these.
    pub older: Option<String>,
}

impl PageData for AlertsData {
    #[cfg(feature = "ssr")]
    async fn load(loader: &mut Loader<'_>) -> Result<Self, Problem> {
        const MOST_FIRING: u32 = 200;
        let Loader { control, actor, route, .. } = *loader;
        let mut data =
            Self { silences: load_silences(loader, None, None).await?, ..Self::default() };
        let request = loader.at_cursor(ROWS_ON_A_PAGE as u32);
        match route.view() {
            "rules" => data.rules = control.alerts.rules(actor).await?,
            "channels" => {
                data.channels = control.alerts.channels(actor).await?;
                let page = control.alerts.deliveries(actor, &request).await?;
                (data.deliveries, data.older) = (page.items, page.next);
            }
            _ => {
                let newest = Loader::newest(MOST_FIRING);
                let [firing, past] = [true, false].map(|it| AlertFilter { firing: Some(it) });
                data.firing = control.alerts.list(actor, &firing, &newest).await?.items;
                let page = control.alerts.list(actor, &past, &request).await?;
                (data.past_alerts, data.older) = (page.items, page.next);
            }
        }
        Ok(data)
    }
}

/// The silences on one kind of subject, or on the one named. A tenant's people see none.
#[cfg(feature = "ssr")]
pub async fn load_silences(
    loader: &Loader<'_>,
    subject_kind: Option<SubjectKind>,
    subject: Option<String>,
) -> Result<Vec<Silence>, Problem> {
    const MOST_SILENCES: u32 = 200;
    if !loader.may(View) {
        return Ok(Vec::new());
    }
    let Loader { control, actor, .. } = *loader;
    let filter = SilenceFilter { subject_kind, subject };
    Ok(control.alerts.silences(actor, &filter, &Loader::newest(MOST_SILENCES)).await?.items)
}
