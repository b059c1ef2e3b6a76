//! What the open tab of the alerts shows.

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
        let mut data = Self { silences: loader.silences(None, None).await?, ..Self::default() };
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
